"""Regions in every format give one result."""

import json
import zipfile

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from numpy.testing import assert_array_equal
from pyproj import Transformer

from cloudfree.errors import InputError
from cloudfree.geo.region import read_region
from cloudfree.jobs.composite import Job
from tests.support.scenes import flat, write_raster

HOLED = shapely.box(600_103, 5_199_403, 600_407, 5_199_907) - shapely.Point(
    600_250, 5_199_650
).buffer(77)
AREA = HOLED | shapely.Polygon([(601_102, 5_198_801), (601_251, 5_198_832), (601_173, 5_198_998)])
LONLAT = shapely.transform(
    AREA, Transformer.from_crs(32632, 4326, always_xy=True).transform, interleaved=False
)
FEATURES = {
    "type": "FeatureCollection",
    "features": [
        {
            "type": "Feature",
            "properties": {"name": "Süd"},
            "geometry": shapely.geometry.mapping(part),
        }
        for part in LONLAT.geoms
    ],
}


def vector(path, geometry=AREA, crs="EPSG:32632", **options):
    parts = shapely.to_wkb(shapely.get_parts(geometry))
    pyogrio.raw.write(path, parts, [], [], geometry_type="Polygon", crs=crs, **options)
    return path


def zipped(folder):
    vector(folder / "inner.shp")
    with zipfile.ZipFile(folder / "area.zip", "w") as archive:
        for path in folder.glob("inner.*"):
            archive.write(path, f"my area/{path.name.upper()}")
        archive.writestr("__MACOSX/my area/._INNER.SHP", "")
    return folder / "area.zip"


def text(path, content, encoding="utf-8"):
    path.write_bytes(content.encode(encoding))
    return path


def kml(folder, encoding):
    content = vector(folder / "a.kml", LONLAT, "EPSG:4326", driver="KML").read_text()
    return text(folder / "area.KML", content.replace("utf-8", encoding), encoding)


FORMATS = {
    "GeoJSON": lambda at: text(at / "a.geojson", json.dumps(FEATURES)),
    "GeoJSON, BOM and CRLF": lambda at: text(
        at / "a.GeoJSON", json.dumps(FEATURES, indent=1).replace("\n", "\r\n"), "utf-8-sig"
    ),
    "GeoJSON, UTF-16": lambda at: text(
        at / "a.json", json.dumps(FEATURES, ensure_ascii=False), "utf-16"
    ),
    "GeoJSON in UTM": lambda at: vector(at / "a.geojson"),
    "GeoJSON text": lambda at: json.dumps(FEATURES),
    "shapely": lambda at: LONLAT,
    "WKT": lambda at: text(at / "a.wkt", LONLAT.wkt.lower(), "utf-16"),
    "WKT with SRID": lambda at: f"SRID=32632;{AREA.wkt}",
    "GeoPackage": lambda at: vector(at / "a.gpkg"),
    "Shapefile": lambda at: vector(at / "a.shp"),
    "zipped Shapefile": zipped,
    "KML": lambda at: kml(at, "utf-8"),
    "KML, UTF-16": lambda at: kml(at, "utf-16"),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_the_output_is_clipped_and_empty_chunks_cost_nothing(run, tmp_path, kind):
    write_raster(tmp_path / "in/2021-06-01.tif", flat(500, (128, 128)), ["red"])
    result = run(tmp_path / "in", mask="none", region=FORMATS[kind](tmp_path), chunk=64)
    x, y = rasterio.transform.xy(result.profile["transform"], *np.indices(result.count.shape))
    assert_array_equal(result.count.ravel(), shapely.contains_xy(AREA, x, y))
    assert result.count.sum() > 1400
    assert (result["chunks"]["computed"], result["assessment"]["coverage"]) == (2, 1)


def test_the_southern_hemisphere_in_two_zones(run, tmp_path):
    for zone, corner in ((35, (800_000, 7_900_000)), (36, (170_000, 7_900_000))):
        write_raster(
            tmp_path / f"in/{zone}_2021-06-01.tif",
            flat(500, (300, 300)),
            ["red"],
            corner=corner,
            pixel=100,
            crs=f"EPSG:327{zone}",
        )
    result = run(tmp_path / "in", mask="none", bbox=(29.9, -19.15, 30.12, -19.05))
    assert (result["grid"]["crs"], result["assessment"]["coverage"], result.count.max()) == (
        "EPSG:32736",
        1,
        1,
    )


@pytest.mark.parametrize(
    "wkt",
    [
        "POLYGON((179 -17, -179 -17, -179 -16, 179 -16, 179 -17))",
        "MULTIPOLYGON(((179 -17, 180 -17, 180 -16, 179 -16, 179 -17)), ((-180 -17, -179 -17, -179 -16, -180 -16, -180 -17)))",
    ],
)
def test_a_region_across_the_antimeridian_is_one_piece(wkt):
    assert read_region(None, Job(region=wkt).region).equals(shapely.box(179, -17, 181, -16))


def two_layers(folder):
    vector(folder / "a.gpkg", layer="one")
    return vector(folder / "a.gpkg", layer="two")


def without_prj(folder):
    vector(folder / "a.shp").with_suffix(".prj").unlink()
    return folder / "a.shp"


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (lambda at: at / "absent.gpkg", "does not exist"),
        (lambda at: AREA.wkt, "must say its CRS"),
        (lambda at: '{"type": "Point", "coordinates": [1, 2]}', "no area: it holds Point"),
        (lambda at: text(at / "a.json", '{"type":\n"Polygon",}'), "line 2"),
        (
            lambda at: text(at / "a.json", json.dumps(FEATURES, ensure_ascii=False), "cp1252"),
            "Save it as UTF-8",
        ),
        (lambda at: text(at / "a.zip", "no"), "damaged"),
        (lambda at: text(at / "a.vrt", "<OGRVRTDataSource/>"), "not a vector file"),
        (two_layers, r"several layers \(one, two\)"),
        (without_prj, "does not say its CRS"),
    ],
)
def test_a_bad_region_names_its_cause(tmp_path, region, message):
    with pytest.raises(InputError, match=message):
        read_region(None, Job(region=region(tmp_path)).region)
