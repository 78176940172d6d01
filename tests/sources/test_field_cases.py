"""Inputs from public bug reports and repositories. The right values lie beside them."""

import json
import shutil

import pytest
from numpy.testing import assert_allclose

import cloudfree
from cloudfree.errors import InputError
from tests.support import servers
from tests.support.reading import medians
from tests.support.results import NODATA

BOLZANO, LANDSAT_9 = [343, 587, 276, 4097], [2248, 1722, 1509, 3240]
BY_QA = {"mask": "qa", "buffer": 0}


@pytest.fixture
def cases(data):
    return data / "field-cases"


@pytest.mark.parametrize(
    ("case", "options", "right"),
    [
        ("stale-scale-tag", BY_QA, BOLZANO),
        ("gee-divided-scl", BY_QA, BOLZANO),
        ("landsat-c1-pixel-qa", BY_QA, BOLZANO),
        ("landsat-c1-pixel-qa", BY_QA | {"sensor": "landsat-8", "scale": 0.0001}, BOLZANO),
        ("copernicus-browser", {"mask": "none"}, [328, 618, 286, 4586]),
        ("landsat-l1-renamed", BY_QA, LANDSAT_9),
        ("landsat-tar", BY_QA, LANDSAT_9),
        ("landsat7-gap-masks", BY_QA | {"strict": True}, [400, 656, 1111, 255]),
        ("openeo-netcdf", {"mask": "none", "bands": "B04"}, [584]),
        ("eopf-zarr/item.json", {"mask": "none", "bands": "red"}, [280]),
    ],
)
def test_the_right_medians(run, cases, case, options, right):
    assert_allclose(medians(run(cases / case, **options).image), right, atol=1)


@pytest.mark.parametrize(
    "name",
    [
        "sits-cloud-layer", "river-offset", "stackstac-baselines", "sentle-corners", "force-stripe",
        "appeears-sinusoidal", "vrt-stacks", "viirs-appeears", "landsat5-radiance-mtl",
    ],
)  # fmt: skip
def test_the_medians_that_a_case_lists(run, cases, name):
    case = json.loads((cases / "cases.json").read_text())[name]
    flags = [each.format(case=cases / name) for each in case["args"]]
    result = run(cases / case["source"], dict(zip(flags[::2], flags[1::2], strict=True)))
    assert_allclose(medians(result.image), case["medians"], atol=1)


def test_theias_fill_is_no_pixel_and_its_bands_are_fre(run, cases):
    result = run(cases / "theia-fill", **BY_QA)
    assert not ((result.image < 0) & (result.image != NODATA)).any()
    assert medians(result.image[:, :, :40])[0] == pytest.approx(278, abs=1)


def test_a_catalogues_wrong_zone_gives_what_the_files_give_on_disk(run, cases, web):
    shutil.copytree(cases / "wrong-proj-code", web.root, dirs_exist_ok=True)
    result = run(f"{web.url}/items.json", mask="qa", bbox=(11.365, 46.472, 11.392, 46.490))
    assert (result["scenes"]["used"], round(medians(result.image)[0])) == (9, 360)
    found = cloudfree.search(source=f"{web.url}/items.json", mask="qa", store=web.root / "store")
    assert found["grid"]["height"] == 96
    assert "and 3 more: Its catalogue gives another CRS" in found["warnings"][0]


def test_a_pass_across_midnight_is_whole_in_one_month(run, cases):
    source, job = cases / "pass-across-midnight/items.json", {"mask": "qa", "bands": "red"}
    by_month = run(source, period="month", **job)
    by_month["products"].pop(0)
    assert (
        by_month.values() == run(source, start="2026-01", end="2026-01", **job).values() == {(100,)}
    )
    assert run(source, start="2025-12-31", end="2025-12-31", **job)["scenes"]["used"] == 2


def test_hls_bands_without_a_satellite_keep_their_nir_and_fmask(planned, cases):
    found = planned(cases / "hls-stack", mask="qa")
    assert found.plan.bands == ("red", "green", "blue", "nir")
    assert {name: each.index for name, each in found.plan.passes[0].scenes[0].assets.items()} == {
        "blue": 1, "green": 2, "red": 3, "nir": 4, "fmask": 5
    }  # fmt: skip


def test_what_cannot_be_known_is_asked_for_and_the_answer_works(planned, cases):
    with pytest.raises(InputError, match=r"MTL.*--scale"):
        planned(cases / "landsat-l1-no-mtl")
    with pytest.raises(InputError, match=r"20 scenes.*--band-order"):
        planned(cases / "gtif-suffix")
    found = planned(
        cases / "gtif-suffix", band_order="blue,green,red,nir,swir16,swir22,-,fmask", mask="qa"
    )
    # The first scene is Landsat 5's of 10 March 2005, and the last band has Fmask's classes.
    assert (len(found.plan.passes), str(found.plan.passes[0].time.date())) == (20, "2005-03-10")
    assert "codes of cfmask" in found.said


def test_search_says_what_was_decided_and_why(cases, tmp_path):
    flags = ("--source", cases / "landsat-c1-pixel-qa", "--store", tmp_path)
    said = servers.cloudfree("search", *flags).stdout
    assert "x 0.0001, by the convention that goes with landsat-c1 codes" in said
    assert (
        json.loads(servers.cloudfree("search", *flags, "--json").stdout)["checks"][0]["scenes"]
        == 12
    )
