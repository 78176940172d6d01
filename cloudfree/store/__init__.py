"""The store of intermediates, and the folders and records that it is made of."""

from cloudfree.store.objects import Store, Stored, digest, make_key
from cloudfree.store.record import Record

__all__ = ["Record", "Store", "Stored", "digest", "make_key"]
