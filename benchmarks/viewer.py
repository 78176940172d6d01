"""The viewer's tiles at every zoom, beside rio-tiler's own way. Give a composite's output folder.

Both sides open the file, read three bands and encode a PNG, one tile at a time, without HTTP.
"""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import morecantile
from rio_tiler.io import Reader

from cloudfree.geo.extent import outline
from cloudfree.outputs.pictures import encode
from cloudfree.ui.viewer.layers import View, draw
from cloudfree.ui.viewer.output import Output

_ZOOMS, _TILES = (6, 8, 10, 12, 14, 16, 18), 12


def _milliseconds(make: Callable[[Any], object], tiles: Sequence[Any]) -> float:
    times = []
    for tile in tiles:
        began = time.perf_counter()
        make(tile)
        times.append(1000 * (time.perf_counter() - began))
    return statistics.median(times)


def main(folder: str) -> None:
    """Print the median time of a tile along the image's diagonal."""
    output, mercator = Output(folder), morecantile.tms.get("WebMercatorQuad")
    west, south, east, north = outline(output.extent).bounds
    shares = [0.1 + 0.8 * n / _TILES for n in range(_TILES)]
    places = [(west + each * (east - west), south + each * (north - south)) for each in shares]

    def ours(tile: Any) -> bytes:
        return encode(draw(output, View(low=0, high=0.3), *tile))

    def theirs(tile: Any) -> bytes:
        with Reader(output.products[0]["image"]) as reader:
            return reader.tile(*tile, indexes=(1, 2, 3)).rescale([(0, 3000)]).render(ZLEVEL=1)

    print("zoom  cloudfree  rio-tiler  ratio")
    for zoom in _ZOOMS:
        tiles = [mercator.tile(*each, zoom) for each in places]
        own, peer = _milliseconds(ours, tiles), _milliseconds(theirs, tiles)
        print(f"{zoom:>4}  {own:>6.0f} ms  {peer:>6.0f} ms  {peer / own:>5.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
