"""How a raster that cloudfree wrote is known."""

OWN_TAG = "CLOUDFREE_VERSION"
#: Our rasters are COGs, whose tags lie at the start. A provenance layer's list of scenes is long.
MARK_BYTES = 2**20


def is_own_raster(start: bytes) -> bool:
    """Whether a file that begins with these bytes has our tag."""
    return start[:2] == b"II" and f'<Item name="{OWN_TAG}">'.encode() in start
