"""Writing one layer of a product: as a COG, or as several COGs under a VRT when it is too large."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd

from cloudfree.errors import InputError
from cloudfree.geo.crs import parse_crs
from cloudfree.geo.grid import Window
from cloudfree.io.folder import Folder
from cloudfree.io.locations import file_name
from cloudfree.outputs.cog import Layout, Statistics, write_cog
from cloudfree.steps.plan import Plan


@dataclass(frozen=True)
class Written:
    """The file to open, and the COGs that hold the pixels, each with its window."""

    name: str
    parts: dict[Window, str]


def write_layer(
    out: Folder,
    stem: str,
    plan: Plan,
    layout: Layout,
    chunks: Sequence[Window],
    read: Callable[[Window], np.ndarray],
) -> Written:
    """``read`` gives (band, rows, columns) for each of ``chunks``. One chunk is held at a time."""
    image, size = plan.window, plan.job.file_size
    single = max(image.shape) <= size
    if size > plan.chunk:
        size -= size % plan.chunk
    parts, statistics = {}, Statistics(len(layout.names), layout.nodata)
    for part in [image] if single else image.squares(size):
        own = [(chunk, shared) for chunk in chunks if (shared := chunk.overlap(part))]
        if not own and not single:
            continue
        row, col = part.top // size - image.top // size, part.left // size - image.left // size
        parts[part] = f"{stem}.tif" if single else f"{stem}/r{row}_c{col}.tif"

        pieces = ((shared, read(chunk)[:, *shared.within(chunk)]) for chunk, shared in own)
        with out.staged(parts[part]) as path:
            statistics.join(write_cog(path, plan.grid, part, layout, pieces))
    if single:
        return Written(parts[image], parts)
    out.write(f"{stem}.vrt", _vrt(plan, layout, parts, statistics))
    return Written(f"{stem}.vrt", parts)


def read_parts(folder: Folder, name: str, image: Window) -> dict[Window, str]:
    """The COGs of a layer that was written, which are several where it is a VRT."""
    if not name.endswith(".vrt"):
        return {image: name}
    if (text := folder.read(name)) is None:
        raise InputError(f"{name} is no longer in {folder.url}. Run the job again.")
    parts = {}
    for source in fromstring(text).iterfind(".//SimpleSource"):
        box = {key: int(each) for key, each in source.findall("DstRect")[0].items()}
        top, left, file = box["yOff"], box["xOff"], file_name(source.findtext("SourceFilename", ""))
        window = Window(top, left, top + box["ySize"], left + box["xSize"])
        parts[window] = f"{name.removesuffix('.vrt')}/{file}"
    return parts


def _vrt(plan: Plan, layout: Layout, parts: dict[Window, str], statistics: Statistics) -> bytes:
    def add(parent: Element, tag: str, text: object = None, **attributes: object) -> Element:
        element = SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})
        element.text = None if text is None else str(text)
        return element

    image = plan.window
    root = Element("VRTDataset", rasterXSize=str(image.shape[1]), rasterYSize=str(image.shape[0]))
    add(root, "SRS", parse_crs(plan.grid.crs).to_wkt())
    add(root, "GeoTransform", ", ".join(map(repr, plan.grid.transform(image).to_gdal())))
    tags = add(root, "Metadata")
    for key, value in layout.tags.items():
        add(tags, "MDI", value, key=key)
    for index, name in enumerate(layout.names, start=1):
        band = add(
            root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[layout.dtype]], band=index
        )
        add(band, "Description", name)
        add(band, "Scale", layout.scales[index - 1])
        if layout.shown_as:
            add(band, "ColorInterp", layout.shown_as[index - 1].name.capitalize())
        own = add(band, "Metadata")
        for key, value in statistics.tags(index - 1, image.shape[0] * image.shape[1]).items():
            add(own, "MDI", value, key=key)
        if layout.nodata is not None:
            add(band, "NoDataValue", layout.nodata)
        for part, file in parts.items():
            source = add(band, "SimpleSource")
            size = {"xSize": part.shape[1], "ySize": part.shape[0]}
            add(source, "SourceFilename", file, relativeToVRT=1)
            add(source, "SourceBand", index)
            add(source, "SrcRect", xOff=0, yOff=0, **size)
            add(source, "DstRect", xOff=part.left - image.left, yOff=part.top - image.top, **size)
    return tostring(root)
