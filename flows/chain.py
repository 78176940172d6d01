"""The chain that a chunk goes through: which tasks each step calls, and on what."""

from typing import Any

from cloudfree.running.chunks import ChunkInFlight
from cloudfree.steps import Batch
from cloudfree.tasks import classify as classify_tasks
from cloudfree.tasks import composite as composite_tasks
from cloudfree.tasks import download as download_tasks
from cloudfree.tasks import mask as mask_tasks

#: So many are reduced in one task, since they share the blocks of overviews.
_BASE_TILES = 4


def download_for_masks(chunk: ChunkInFlight) -> None:
    """Fetch the layers that the masks read, from the period and from its history."""
    chunk.download_shared(download_tasks.for_masks, chunk.tiles)


def classify(chunk: ChunkInFlight) -> None:
    """Gather every mask's evidence. One that compares passes has them reduced to cells first."""
    chunk.compute_shared(classify_tasks.reduce_to_cells, chunk.base_tiles, size=_BASE_TILES)
    chunk.compute_shared(classify_tasks.classify, chunk.tiles)


def mask(chunk: ChunkInFlight) -> None:
    """Decide from the evidence which pixels each pass may give."""
    chunk.compute_shared(mask_tasks.mask, chunk.batch, size=len(chunk.batch))


def download_clear_blocks(chunk: ChunkInFlight) -> None:
    """Fetch the output's bands, less the blocks that the mask rejects whole."""
    chunk.download(download_tasks.clear_blocks)


def composite(chunk: ChunkInFlight) -> dict[str, Any]:
    """Reduce the clear observations by each rule. Returns the chunk's tally."""
    return chunk.compute(composite_tasks.composite_anew)


def series(chunk: ChunkInFlight, chunks: Batch) -> None:
    """For a fit through time: fetch, read and composite these periods of one window together."""
    chunk.for_series(download_tasks.clear_blocks, composite_tasks.composite_series, chunks)


def as_far_as_classify(chunk: ChunkInFlight) -> None:
    """The start of the chain, for a flow that needs the evidence alone."""
    download_for_masks(chunk)
    classify(chunk)


def as_far_as_mask(chunk: ChunkInFlight) -> None:
    """The start of the chain, for a rule that needs every chunk's mask before it can begin."""
    as_far_as_classify(chunk)
    mask(chunk)


def whole_batch(chunk: ChunkInFlight) -> None:
    """The whole chain for all of a batch at once, for small chunks on a cluster."""
    as_far_as_mask(chunk)
    chunk.download_shared(download_tasks.clear_blocks, chunk.batch, size=len(chunk.batch))
    chunk.compute_shared(composite_tasks.composite_batch, chunk.batch, size=len(chunk.batch))


def from_cache(chunk: ChunkInFlight) -> dict[str, Any]:
    """The tally of a chunk that the store has whole. Prefect shows its task as cached."""
    return chunk.lineage.call(composite_tasks.composite, chunk.run, chunk.subset)
