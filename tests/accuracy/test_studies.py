"""The assessments that use labels: masks, land cover and areas."""

import csv
import json
import re
import shutil
import sys
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from pyproj import Geod
from sklearn import metrics

import cloudfree
from cloudfree.accuracy.scores import block_intervals, paired_p
from cloudfree.errors import InputError
from tests.support import servers
from tests.support.results import read
from tests.support.scenes import flat, write_raster

OLOFSSON = """\
map,deforestation,gain,forest,non-forest,pixels
deforestation,66,0,5,4,200000
gain,0,55,8,12,150000
forest,1,0,153,11,"3,200,000"
non-forest,2,1,9,313,6450000
"""


@pytest.fixture
def assess(tmp_path):
    return lambda **options: cloudfree.assess(
        store=tmp_path / "store", out=tmp_path / "assessed", **options, track=False
    )


def test_masks_against_labels_from_the_command_line(classify, chips, tmp_path):
    source, labels = chips / "sentinel2", chips / "sentinel2_labels.tif"
    done = servers.cloudfree(
        "assess",
        "--no-track",
        "--source",
        source,
        "--mask",
        "cloud-score",
        "--mask",
        "auto",
        "--reference",
        labels,
        "--chunk",
        "300",
        "--json",
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    merged = np.array([0, 1, 1, 3, 0, 0])
    truth = merged[read(labels)[0]]
    for each in json.loads(done.stdout)["comparisons"]:
        found = merged[classify(source, mask=each["mask"])[0]]
        assert (
            each["confusion"]["counts"]
            == metrics.confusion_matrix(truth.ravel(), found.ravel()).tolist()
        )
        assert each["kappa"] == pytest.approx(
            metrics.cohen_kappa_score(truth.ravel(), found.ravel())
        )
        assert_array_equal(read(each["maps"][0]["image"])[0] > 0, truth != found)


def test_disagreement_along_snow_is_counted_apart(assess, tmp_path):
    scl, qa60 = flat(4), flat(0)
    scl[:, :20], qa60[:, 19:21], qa60[:8, 40:48] = 11, 1024, 1024
    write_raster(tmp_path / "L2A_2021-06-01.tif", [flat(500), scl, qa60], ["B4", "SCL", "QA60"])
    (found,) = assess(source=tmp_path / "L2A_2021-06-01.tif", mask="qa,qa60", chunk=20)[
        "comparisons"
    ]
    assert found["measure"] == "agreement"
    assert found["snow_edges"] == {
        "pixels": 4 * 64,
        "disagreement": 0.5,
        "disagreement_elsewhere": 64 / (60 * 64),
    }


def test_a_masked_maximum_beats_an_unmasked_one_for_land_cover(run, assess, data):
    folder = data / "sentinel2/l1c_slovenia_landcover"
    masked, unmasked = (
        Path(run(folder / "scenes", mask=mask, rule="max", bands="all")["report"]).parent
        for mask in ("auto", "none")
    )
    summary = assess(
        product=[f"masked={masked}", f"unmasked={unmasked}"],
        labels=folder / "landcover.gpkg",
        label_field="LULC_NAME",
        model="forest,svm",
    )
    for difference in summary["differences"]:
        assert (difference["product"], difference["difference"] > 0.05) == ("masked", True)
    assert "yes" in [each["real"] for each in summary["differences"]]
    best = summary["results"][0]
    assert (
        best["intervals"]["overall_accuracy"][0]
        < best["overall_accuracy"]
        < best["intervals"]["overall_accuracy"][1]
    )
    with rasterio.open(best["map"]) as found:
        forest = next(
            int(code)
            for code, name in json.loads(found.tags()["CLASSES"]).items()
            if name.lower() == "forest"
        )
        assert (found.read(1) == forest)[read(folder / "landcover.tif")[0] == 2].mean() > 0.9


_QGIS_STYLES = {
    "tif": '<qgis><colorPalette><paletteEntry value="2" color="#0a0B0c"/></colorPalette></qgis>',
    "gpkg": """<qgis><renderer-v2><categories><category value="FOREST" symbol="0"/></categories>
        <symbols><symbol name="0"><layer><Option name="color" value="10,11,12,255,rgb:0,0,0,1"/>
        </layer></symbol></symbols></renderer-v2></qgis>""",
}


@pytest.mark.parametrize("kind", ["palette", "attribute", "tif", "gpkg"])
def test_a_land_cover_map_keeps_the_labels_colours(assess, data, tmp_path, kind):
    folder = data / "sentinel2/l1c_slovenia_landcover"
    suffix = {"palette": "tif", "attribute": "gpkg"}.get(kind, kind)
    labels = Path(shutil.copyfile(folder / f"landcover.{suffix}", tmp_path / f"labels.{suffix}"))
    if kind == "palette":
        with rasterio.open(labels, "r+") as file:
            file.write_colormap(1, {2: (10, 11, 12, 255)})
    elif kind == "attribute":
        parcels = geopandas.read_file(labels)
        labels.unlink()
        parcels.assign(Colour=np.where(parcels.LULC_ID == 2, "0A0B0C", "")).to_file(labels)
    else:
        labels.with_suffix(".qml").write_text(_QGIS_STYLES[kind])
    scene = str(min((folder / "scenes").glob("*.tif")))
    field = {"label_field": "LULC_NAME"} if suffix == "gpkg" else {}
    summary = assess(product=scene, labels=labels, model="cart", **field)
    keys = re.findall(r'#0a0b0c"></i>(\w+)', Path(summary["report"]).read_text())
    assert keys == ["forest" if field else "2"]


def test_a_plain_install_skips_the_unet_unless_it_is_asked_for(assess, data, monkeypatch):
    folder = data / "sentinel2/l1c_slovenia_landcover"
    scene = str(min((folder / "scenes").glob("*.tif")))
    options = {"product": scene, "labels": folder / "landcover.tif", "samples": 100}
    monkeypatch.setitem(sys.modules, "torch", None)
    summary = assess(**options)
    assert [each["classifier"] for each in summary["results"]] == ["forest", "svm"]
    assert "The U-Net was skipped" in summary["warnings"][0]
    with pytest.raises(InputError, match="needs the 'unet' extra"):
        assess(**options, model="forest,unet")


@pytest.mark.extended
def test_a_unet_learns_land_cover_from_few_labels(assess, data):
    folder = data / "modis/mod13q1-mato-grosso-labelled"
    summary = assess(product=folder / "ndvi.tif", labels=folder / "samples.csv", model="unet")
    assert summary["results"][0]["overall_accuracy"] > 0.85


def test_crop_years_are_split_by_location(assess, data, tmp_path):
    from cloudfree.io.limits import RunLimits
    from cloudfree.jobs.assessment import Assessment
    from cloudfree.pipeline.study_steps import sample_land_cover

    folder = data / "modis/mod13q1-mato-grosso-labelled"
    options = {
        "product": [str(folder / "ndvi.tif"), str(folder / "blue.tif")],
        "labels": str(folder / "samples.csv"),
    }
    summary = assess(**options, model="forest")
    ndvi, blue = summary["results"]
    assert (ndvi["product"], blue["product"], len(ndvi["classes"])) == ("ndvi", "blue", 5)
    assert ndvi["overall_accuracy"] > 0.85
    study = sample_land_cover(Assessment(**options, out=tmp_path / "study"), RunLimits(0))
    assert study.widths[0] in (22, 23)
    assert len(study.drawn.train.labels) + len(study.drawn.test.labels) == 603


def test_blocks_and_not_pixels_set_the_uncertainty():
    groups = np.repeat(np.arange(10), 1000)
    truth, right = np.arange(10_000) % 2, groups < 8
    low, high = block_intervals(truth, np.where(right, truth, 1 - truth), groups, [0, 1])[
        "overall_accuracy"
    ]
    assert (low, high) == pytest.approx((0.5, 1.0), abs=0.1)  # the quantiles of Binomial(10, 0.8)
    assert paired_p(groups < 10, right, groups) == pytest.approx(0.5, abs=0.02)
    assert paired_p(groups < 10, groups < 4, groups) == pytest.approx(2 / 2**6, abs=0.01)


@pytest.mark.parametrize(
    "saved",
    [
        OLOFSSON.encode(),
        (
            "Error matrix\r\n\r\n"
            + OLOFSSON.replace('"3,200,000"', "3.200.000").replace(",", ";").upper()
        ).encode("utf-16"),
    ],
)
def test_the_worked_example_of_olofsson(assess, tmp_path, saved):
    (tmp_path / "matrix.csv").write_bytes(saved)
    found = assess(matrix=tmp_path / "matrix.csv", resolution=30)
    assert list(found["overall_accuracy"].values()) == pytest.approx([0.9465, 0.0185], abs=1e-4)
    published = [
        (0.8800, 0.7487, 21158, 6158),
        (0.7333, 0.8472, 11686, 3756),
        (0.9273, 0.9345, 285770, 15510),
        (0.9631, 0.9616, 581386, 16282),
    ]
    for own, (users, producers, area, interval) in zip(
        found["classes"].values(), published, strict=True
    ):
        assert (
            own["users_accuracy"]["estimate"],
            own["producers_accuracy"]["estimate"],
        ) == pytest.approx((users, producers), abs=1e-4)
        assert list(own["hectares"].values()) == pytest.approx([area, interval], abs=1)


def test_a_design_filled_in_gives_the_true_area(assess, browser, tmp_path):
    mapped = np.where(np.indices((200, 200))[1] < 10, 1, 2).astype("uint8")
    names = {1: "=1+1 <b>", 2: "forest"}
    path = write_raster(
        tmp_path / "map.tif",
        mapped,
        corner=(10, 50),
        pixel=0.001,
        crs="EPSG:4326",
        tags={"CLASSES": json.dumps(names)},
    )
    design = assess(map=path, design=300)
    assert [each["points"] for each in design["strata"]] == [50, 250]
    with Path(design["tables"][1]).open(encoding="utf-8-sig") as file:
        points = list(csv.DictReader(file))
    assert {each["mapped"] for each in points} == {"'=1+1 <b>", "forest"}
    lines = [
        f"{each['longitude']},{each['latitude']},{1 if float(each['longitude']) < 10.03 else 2}"
        for each in points
    ]
    (tmp_path / "points.csv").write_text(
        "\n".join(["longitude,latitude,reference", *lines, "0,0,1", "10.1,49.9,"])
    )
    found = assess(map=path, reference=tmp_path / "points.csv")
    assert "points.csv, strata.csv" in found["warnings"].pop()
    whole = (
        abs(
            Geod(ellps="WGS84").polygon_area_perimeter([10, 10.2, 10.2, 10], [50, 50, 49.8, 49.8])[
                0
            ]
        )
        / 1e4
    )
    assert sum(each["mapped_hectares"] for each in found["classes"].values()) == pytest.approx(
        whole, rel=1e-4
    )
    rare = found["classes"][names[1]]["hectares"]
    assert abs(rare["estimate"] - 0.15 * whole) < rare["interval"] < 0.05 * whole
    assert len(found["warnings"]) == 2

    def look(page):
        page.goto(Path(found["report"]).as_uri())
        return page.inner_text("#areas"), page.evaluate("document.documentElement.scrollWidth")

    text, width = browser(look, 360)
    assert (names[1] in text, width <= 360) == (True, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"product": "a.tif"}, "both --product and --labels"),
        ({"map": "a.tif"}, "--reference or --design"),
        ({"mask": "qa", "reference": "qa"}, "differs from the reference"),
    ],
)
def test_an_incomplete_assessment_says_what_it_lacks(options, message):
    with pytest.raises(InputError, match=message):
        cloudfree.assess(source="unused", **options, track=False)
