"""The area of interest, read from a box or a file into longitude and latitude."""

import json
import math
import re
import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError
from shapely.affinity import translate
from shapely.geometry import shape
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError
from cloudfree.job import Selection, is_inline_region
from cloudfree.text import read_text

_LONLAT = "OGC:CRS84"
_TEXT_SUFFIXES = (".geojson", ".json", ".wkt", ".txt")
# Formats that can point at other files or hosts, such as VRT, are not among them.
_VECTOR_SUFFIXES = (".gpkg", ".shp", ".zip", ".kml", ".kmz", ".fgb")

Shapes = list[tuple[BaseGeometry, Any]]


def job_region(job: Selection) -> BaseGeometry | None:
    """The job's area as polygons in degrees, or None for the scenes' whole extent.

    An area that crosses the antimeridian comes in one piece, with longitudes past 180.
    """
    if job.bbox:
        box = job.bbox
        east = box.east + 360 * (box.east < box.west)
        return shapely.box(box.west, box.south, east, box.north)
    if not job.region:
        return None
    name = "The region" if is_inline_region(job.region) else job.region
    shapes = read_shapes(job.region, name)
    parts = [part for geometry, crs in shapes for part in _in_lonlat(geometry, crs, name)]
    region = shapely.union_all(gathered(parts))
    if region.area == 0:
        kinds = sorted({geometry.geom_type for geometry, _ in shapes}) or ["no geometry"]
        raise InputError(f"{name} has no area: it holds {', '.join(kinds)}. Give polygons.")
    return region


def read_shapes(source: str, name: str) -> Shapes:
    """Every geometry in a file or in GeoJSON or WKT text, each with its CRS."""
    if is_inline_region(source):
        return _parse_text(source, name)
    path = Path(source)
    if not path.is_file():
        raise InputError(f"The file {source} does not exist. Check the path.")
    if path.suffix.lower() in _TEXT_SUFFIXES:
        return _parse_text(read_text(path, "file"), name)
    return [(geometry, crs) for geometry, crs, _ in read_features(path)]


def _parse_text(text: str, name: str) -> Shapes:
    text = text.replace("\u00a0", " ").strip()
    try:
        if text.startswith(("{", "[")):
            document = json.loads(text)
            crs = geojson_crs(document)
            return [(geometry, crs) for geometry, _ in geojson_features(document)]
        srid = re.match(r"SRID=(\d+);", text, re.IGNORECASE)
        pieces = re.split(r"(?<=\))\s*\n\s*(?=[A-Za-z])", text[srid.end() if srid else 0 :])
        return [(shapely.from_wkt(piece), int(srid[1]) if srid else _LONLAT) for piece in pieces]
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except (shapely.errors.ShapelyError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{name} is not valid GeoJSON or WKT: {error}.") from None


def _lower_keys(value: Any) -> dict[str, Any]:
    return {key.strip().lower(): each for key, each in (value or {}).items()}


def geojson_crs(document: Any) -> str:
    """The CRS that older GeoJSON declares, or else longitude and latitude."""
    declared = _lower_keys(_lower_keys(document).get("crs")) if isinstance(document, dict) else {}
    if not declared:
        return _LONLAT
    properties = _lower_keys(declared.get("properties"))
    return str(properties.get("name") or f"EPSG:{properties['code']}")


def geojson_features(node: Any) -> list[tuple[BaseGeometry, dict[str, Any]]]:
    """The geometries in any GeoJSON value, each with its feature's properties."""
    if isinstance(node, list):
        return [feature for each in node for feature in geojson_features(each)]
    node = _lower_keys(node)
    if "features" in node or "geometries" in node:
        return geojson_features(node.get("features") or node.get("geometries") or [])
    if "geometry" in node:
        properties = node.get("properties") or {}
        return [(each, properties) for each, _ in geojson_features(node["geometry"] or [])]
    return [(shape({"type": node["type"].strip(), "coordinates": node["coordinates"]}), {})]


def read_features(path: Path) -> list[tuple[BaseGeometry, Any, dict[str, Any]]]:
    """The (geometry, CRS, attributes) of a GeoPackage, Shapefile, KML or zip of them."""
    suffix = path.suffix.lower()
    if suffix not in _VECTOR_SUFFIXES:
        known = ", ".join((*_TEXT_SUFFIXES, *_VECTOR_SUFFIXES))
        raise InputError(f"{path} is not a vector file that cloudfree reads. Use one of {known}.")
    if suffix not in (".zip", ".kmz", ".kml"):
        return _read_layers(str(path), path)
    with tempfile.TemporaryDirectory() as scratch:
        inner = path if suffix == ".kml" else _unzip(path, Path(scratch))
        if inner.suffix.lower() == ".kml":
            # GDAL's KML driver reads UTF-8 alone.
            text = re.sub(r"^\s*<\?xml[^>]*\?>", "", _read_xml(inner))
            inner = Path(scratch, "utf8.kml")
            inner.write_text(f'<?xml version="1.0" encoding="UTF-8"?>{text}', encoding="utf-8")
        return _read_layers(str(inner), path)


def _read_xml(path: Path) -> str:
    raw = path.read_bytes()
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']((?:iso|windows|latin)[\w-]+)""", raw, re.I)
    try:
        return raw.decode(declared[1].decode()) if declared else read_text(path, "file")
    except (LookupError, UnicodeDecodeError):
        return read_text(path, "file")


def _unzip(path: Path, folder: Path) -> Path:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if "__MACOSX" not in name]
            vectors = [name for name in names if name.lower().endswith((".shp", ".gpkg", ".kml"))]
            if len(vectors) != 1:
                raise InputError(
                    f"{path} holds {len(vectors)} vector files {vectors or ''}. Zip exactly one."
                )
            stem = vectors[0].rpartition(".")[0].lower()
            for name in names:
                if name.rpartition(".")[0].lower() == stem:
                    (folder / f"inner{Path(name).suffix.lower()}").write_bytes(archive.read(name))
    except zipfile.BadZipFile as error:
        raise InputError(f"{path} is damaged: {error}. Zip it again.") from None
    return folder / f"inner{Path(vectors[0]).suffix.lower()}"


def _read_layers(source: str, path: Path) -> list[tuple[BaseGeometry, Any, dict[str, Any]]]:
    import pyogrio

    features = []
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = [name for name, kind in pyogrio.list_layers(source) if kind]
            # A KML's layers are only its folders, but a GeoPackage's are different data sets.
            if len(layers) > 1 and source.lower().endswith(".gpkg"):
                raise InputError(
                    f"{path} has several layers ({', '.join(layers)}). "
                    "Export the one you mean to a file of its own."
                )
            for layer in layers:
                meta, _, geometries, columns = pyogrio.raw.read(source, layer=layer, force_2d=True)
                if meta["crs"] is None:
                    raise InputError(
                        f"{path} does not say its CRS. Keep the .prj file with it, or export it "
                        "again with a CRS."
                    )
                for row, geometry in enumerate(shapely.from_wkb(geometries)):
                    values = dict(zip(meta["fields"], (each[row] for each in columns), strict=True))
                    features.append((geometry, meta["crs"], values))
    except (RuntimeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"Cannot read {path}: {str(error).replace(source, path.name)}") from None
    return [feature for feature in features if feature[0] is not None]


def polygons(geometry: BaseGeometry) -> list[shapely.Polygon]:
    """The polygons in any geometry, however deeply they are nested."""
    if geometry.geom_type == "Polygon":
        return [] if geometry.is_empty else [geometry]
    return [each for part in getattr(geometry, "geoms", ()) for each in polygons(part)]


def reproject(geometry: BaseGeometry, source: Any, target: Any) -> BaseGeometry:
    """Move a geometry to another CRS, adding vertices so that its edges keep their course."""
    source = CRS.from_user_input(source)
    geometry = shapely.segmentize(geometry, 0.005 if source.is_geographic else 500)
    transformer = Transformer.from_crs(source, target, always_xy=True)
    return shapely.transform(geometry, transformer.transform, interleaved=False)


def _in_lonlat(geometry: BaseGeometry, crs: Any, name: str) -> list[BaseGeometry]:
    try:
        crs = CRS.from_user_input(crs)
    except CRSError:
        raise InputError(f"{name} has a CRS that is not known: {crs}. Use an EPSG code.") from None
    parts = []
    for polygon in polygons(shapely.force_2d(geometry)):
        west, south, east, north = polygon.bounds
        if crs.is_geographic and not (max(-south, north) <= 90 and max(-west, east) <= 360):
            raise InputError(
                f"{name} reaches {west:g} {south:g} {east:g} {north:g}, which is not longitude "
                "and latitude. Either the two are swapped, or the file must say its CRS."
            )
        if not crs.equals(_LONLAT, ignore_axis_order=True):
            polygon = reproject(polygon, crs, _LONLAT)
        if not all(map(math.isfinite, polygon.bounds)):
            raise InputError(f"{name} lies outside its CRS, {crs.name}. Check the file's CRS.")
        parts += polygons(unwrap(polygon))
    return parts


def unwrap(polygon: shapely.Polygon) -> BaseGeometry:
    """Mend a polygon whose edges jump across the antimeridian, and make it valid."""
    steps = np.abs(np.diff(shapely.get_coordinates(polygon.exterior)[:, 0]))
    if ((steps > 180) & (steps < 360)).any():
        polygon = shapely.transform(
            polygon, lambda x, y: (np.where(x < 0, x + 360, x), y), interleaved=False
        )
    return shapely.make_valid(polygon, method="structure", keep_collapsed=False)


def gathered(parts: list[BaseGeometry]) -> list[BaseGeometry]:
    """Move western parts on by 360 degrees, where that brings the parts closer together."""
    moved = [translate(part, 360) if part.bounds[2] <= 0 else part for part in parts]

    def width(geometries: list[BaseGeometry]) -> float:
        west, _, east, _ = shapely.total_bounds(geometries)
        return float(east - west)

    return moved if parts and width(moved) < width(parts) - 1 else parts


def split_at_antimeridian(region: BaseGeometry) -> list[BaseGeometry]:
    """One geometry for each side of the antimeridian, with longitudes from -180 to 180."""
    sides = (
        translate(region, shift).intersection(shapely.box(-180, -90, 180, 90))
        for shift in (0, -360, 360)
    )
    return [side for side in sides if side.area > 0]
