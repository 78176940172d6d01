"""Reading vector files, in whatever CRS they say."""

import json
import re
import shutil
import tempfile
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import shapely
from shapely.geometry import shape
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError
from cloudfree.io.text import MOST_DOCUMENT_BYTES, check_bytes, check_depth, read_text

CRS84 = "OGC:CRS84"
_TEXT_SUFFIXES = (".geojson", ".json", ".wkt", ".txt")
# Formats that can point at other files or hosts, such as VRT, are not among them.
_VECTOR_SUFFIXES = (".gpkg", ".shp", ".zip", ".kml", ".kmz", ".fgb")
_STARTS = {
    ".gpkg": rb"SQLite format 3",
    ".shp": rb"\0\0\x27\x0a",
    ".fgb": rb"fgb",
    ".kml": rb"(?!.*<OGRVRT).*<(\w+:)?kml\b",
}
_START_BYTES = 2**16

#: Each is a geometry, its CRS and its attributes.
Features = list[tuple[BaseGeometry, Any, dict[str, Any]]]


def parse_text(text: str, name: str) -> Features:
    """Read GeoJSON or WKT. ``name`` stands for the text in errors."""
    text = text.replace("\u00a0", " ").strip()
    check_depth(text, name)
    try:
        if text.startswith(("{", "[")):
            document = json.loads(text)
            crs = geojson_crs(document)
            return [(geometry, crs, values) for geometry, values in geojson_features(document)]
        srid = re.match(r"SRID=(\d+);", text, re.IGNORECASE)
        pieces = re.split(r"(?<=\))\s*\n\s*(?=[A-Za-z])", text[srid.end() if srid else 0 :])
        return [(shapely.from_wkt(piece), int(srid[1]) if srid else CRS84, {}) for piece in pieces]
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
        return CRS84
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


def read_features(path: Path) -> Features:
    """Read GeoJSON, WKT, a GeoPackage, a Shapefile, KML, or a zip of one."""
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError(f"The file {path} does not exist. Check the path.")
    if suffix in _TEXT_SUFFIXES:
        return parse_text(read_text(path, "file"), str(path))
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
    """By the encoding that it declares. Editors keep "UTF-8" there whatever they save it as."""
    check_bytes(path.stat().st_size, MOST_DOCUMENT_BYTES, str(path))
    raw = path.read_bytes()
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", raw, re.IGNORECASE)
    try:
        return raw.decode(declared[1].decode()) if declared else read_text(path, "file")
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"{path} is not in the encoding that it declares ({error}). Save it as UTF-8."
        ) from None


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
            parts = [name for name in names if name.rpartition(".")[0].lower() == stem]
            declared = sum(archive.getinfo(name).file_size for name in parts)
            check_bytes(declared, MOST_DOCUMENT_BYTES, f"{path}, unpacked,")
            for name in parts:
                # A zip gives no more than it declares, if it is read a piece at a time.
                target = folder / f"inner{Path(name).suffix.lower()}"
                with archive.open(name) as packed, target.open("wb") as copy:
                    shutil.copyfileobj(packed, copy)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: {error}. Zip it again.") from None
    return folder / f"inner{Path(vectors[0]).suffix.lower()}"


def _read_layers(source: str, path: Path) -> Features:
    import pyogrio

    # GDAL goes by what a file holds, so a VRT under another name would be followed.
    with Path(source).open("rb") as file:
        start = file.read(_START_BYTES)
    if not re.match(_STARTS[Path(source).suffix.lower()], start, re.DOTALL):
        raise InputError(f"Cannot read {path}: it is not what its name says. Export it again.")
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
