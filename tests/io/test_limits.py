"""Input past a stated limit is refused at once, and text that is merely unusual is not."""

import io
import json
import os
import tarfile
import zipfile

import pytest

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.geo.region import read_region
from cloudfree.io.locations import printable
from cloudfree.jobs.composite import Job
from cloudfree.jobs.derived import each_region
from cloudfree.jobs.files import parse_options
from cloudfree.rasters import archives
from tests.support.scenes import flat, write_raster
from tests.support.web import Reply

DEEP = "[" * 100_000 + "]" * 100_000
RING = [[10.3, 46.93], [10.33, 46.93], [10.33, 46.95], [10.3, 46.93]]


@pytest.mark.parametrize(
    "text",
    [
        f"bands: {DEEP}",
        "bands:\n" + "- " * 1000 + "red",
        "a0: &a0 [red]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 2000)),
        "bands:\n- &a0 [red]\n"
        + "".join(f"- &a{n} [{f'*a{n - 1},' * 10}]\n" for n in range(1, 12)),
    ],
    ids=["brackets", "dashes", "chained aliases", "multiplied aliases"],
)
def test_a_job_file(text):
    with pytest.raises(InputError, match="limit"):
        parse_options(text, "job.yaml")
    assert parse_options("bands: &b [red]\nband-order: *b", "job.yaml") == {
        "bands": ["red"],
        "band_order": ["red"],
    }


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.geojson", f'{{"coordinates": {DEEP}}}'),
        ("a.wkt", "GEOMETRYCOLLECTION(" * 50_000 + "POINT(1 1)" + ")" * 50_000),
    ],
    ids=["GeoJSON", "WKT"],
)
def test_a_region_or_a_catalogue_that_nests_too_deep(planned, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="64 levels"):
        read_region(None, str(tmp_path / name))
    with pytest.raises(InputError, match="64 levels"):
        planned((tmp_path / name).rename(tmp_path / "catalog.json"))


def test_brackets_in_a_name_do_not_count():
    region = {
        "properties": {"name": '(\\"' * 99},
        "geometry": {"type": "Polygon", "coordinates": [RING]},
    }
    assert read_region(None, json.dumps(region)).area > 0


@pytest.mark.parametrize(("links", "limit"), [(1, "10 levels"), (200, "20,000 branches")])
def test_a_catalogue_without_end(planned, web, links, limit):
    body = {
        "type": "Catalog",
        "links": [{"rel": "child", "href": f"{n}/catalog.json"} for n in range(links)],
    }
    web.intercept = lambda request: Reply(body=body)
    with pytest.raises(InputError, match=limit):
        planned(f"{web.url}/catalog.json")
    assert len(web.log) <= 1 + max(links, 10)


def test_a_zip_is_refused_by_the_size_that_it_declares(planned, tmp_path):
    for name, member in (("region.kmz", "doc.kml"), ("2022-06-01.zip", "red.tif")):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, " ")
            archive.filelist[0].file_size = 2**31 - 9
    with pytest.raises(InputError, match="limit of 512 MB"):
        read_region(None, str(tmp_path / "region.kmz"))
    with pytest.raises(CloudfreeError, match="100 times its size"):
        planned(tmp_path / "2022-06-01.zip")


def test_a_compressed_tar_is_unpacked_no_further_than_the_limit(planned, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED", 2**20)
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        member = tarfile.TarInfo("red.tif")
        member.size = 2**23
        archive.addfile(member, io.BytesIO(bytes(member.size)))
    with pytest.raises(CloudfreeError, match="100 times its size"):
        planned(tmp_path / "a.tar.gz")


@pytest.mark.parametrize("encoding", ["Shift_JIS", "GBK", "EUC-KR"])
def test_a_kml_is_read_in_the_encoding_that_it_declares(tmp_path, encoding):
    ring = " ".join(f"{x},{y}" for x, y in RING)
    polygon = f"<Polygon><outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates></LinearRing></outerBoundaryIs></Polygon>"
    text = f'<?xml version="1.0" encoding="{encoding}"?><kml><Placemark><name>北山</name>{polygon}</Placemark></kml>'
    (tmp_path / "a.kml").write_bytes(text.encode(encoding))
    assert [name for name, _ in each_region(Job(region=str(tmp_path / "a.kml")), "name")] == [
        "北山"
    ]


def test_a_regions_folder_keeps_the_marks_of_its_name(tmp_path):
    region = {
        "properties": {"name": "नई दिल्ली/.."},
        "geometry": {"type": "Polygon", "coordinates": [RING]},
    }
    (tmp_path / "a.geojson").write_text(json.dumps(region))
    assert [name for name, _ in each_region(Job(region=str(tmp_path / "a.geojson")), "name")] == [
        "नई_दिल्ली"
    ]


def test_awkward_file_names(planned, tmp_path):
    path = write_raster(tmp_path / "a [1]/2022-06-01.tif", flat(500), ["red"])
    os.link(path, os.fsencode(path.parent) + b"/S\xfcd_2022-06-11.tif")
    write_raster(path.with_stem("2022-06-21"), flat(600), ["red"])
    found = planned(path.parent / "*.tif")
    assert len(found.plan.passes) == 2 and "Rename it" in found.plan.skipped[0].reason
    with pytest.raises(InputError, match=r"S\\xfcd.*Rename it"):
        planned(next(path.parent.glob("S*")))
    assert printable("a\x1b[31m\n") == "a\\x1b[31m\n"
