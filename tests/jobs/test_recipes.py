"""Each recipe against a NumPy transcription of its steps."""

import json

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer

from cloudfree.jobs.composite import Job
from cloudfree.models.modelfile import read_model
from cloudfree.sensors.modis import SINUSOIDAL
from tests.support import scenes
from tests.support.results import (
    bolzano_stack,
    cloud_score,
    dated,
    nanpercentile,
    read,
    reduced,
    taken,
)
from tests.support.servers import cloudfree

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
L1C_BANDS = ["B1", "B2", "B3", "B4", "B5", "B6", "B7", "B8", "B8A", "B9", "B10", "B11", "B12"]


def test_recipes_are_listed_and_print_as_job_files(tmp_path):
    names = [line.split()[0] for line in cloudfree("recipes").stdout.splitlines()]
    assert names == [
        "copernicus-quarterly",
        "greenest-pixel",
        "maxcomp",
        "monthly-series",
        "ndvi-median",
        "percentile",
    ]
    for name in names:
        printed = Job(**yaml.safe_load(cloudfree("recipes", name).stdout))
        assert printed == Job(recipe=name).model_copy(update={"recipe": None})
    overridden = Job(recipe="maxcomp", rule="median", train={"samples": 99})
    assert (overridden.rule, overridden.train.samples, overridden.train.context) == (
        ("median",),
        99,
        0,
    )
    assert Job(**overridden.options()) == overridden


@pytest.fixture(scope="module")
def rome(italy):
    """float (date, 13 bands, row, column), and where the cloud score calls it cloud."""
    stack = np.stack([read(path) for path in dated(italy).values()]).astype(float)
    return stack, np.stack([cloud_score(*each[[1, 2, 3, 7, 11, 12]] / 10000) for each in stack])


def test_percentile(italy, rome, tmp_path):
    done = cloudfree(
        "composite",
        "--recipe",
        "percentile",
        "--no-track",
        "--source",
        italy,
        "--json",
        cwd=tmp_path,
    )
    stack, cloud = rome
    kept = stack[cloud.mean(axis=(1, 2)) < 0.05][:, [3, 2, 1, 7]]
    assert 10 < len(kept) < 25
    assert_array_equal(
        read(json.loads(done.stdout)["products"][0]["image"]), reduced(nanpercentile, kept, 40)
    )


def test_greenest_pixel(run, italy, rome, tmp_path):
    stack, cloud = rome[0].copy(), rome[1]
    stack[:, 12, :20, :20] = 150  # a lake
    for day, pixels, flags in zip(dated(italy), stack, cloud, strict=True):
        scenes.write_raster(
            tmp_path / f"in/L1C_{day}.tif",
            np.array([*pixels, 1024 * flags], "uint16"),
            [*L1C_BANDS, "QA60"],
        )
    result = run(tmp_path / "in", recipe="greenest-pixel")
    assert any("labels come from qa60" in warning for warning in result["warnings"])
    manifest, model = read_model(result["job"]["mask"][0])
    assert (manifest.kind, len(manifest.bands), list(manifest.classes)) == ("cart", 11, [0, 1])
    assert manifest.scores["overall_accuracy"] > 0.95
    kept = stack[cloud.mean(axis=(1, 2)) < 0.05]
    features = np.moveaxis(kept[:, [1, 2, 3, 4, 5, 6, 7, 9, 10, 11, 12]], 1, -1).astype(
        np.int16
    ) / np.float32(10000)
    cloudy = model.estimator_.predict(features.reshape(-1, 11)).reshape(kept[:, 0].shape) == 1
    four = kept[:, [3, 2, 1, 7]]
    greenest = taken(
        np.where(cloudy[:, None], np.nan, four),
        (four[:, 3] - four[:, 0]) / (four[:, 3] + four[:, 0]),
    )
    water = np.percentile(kept[:, 12], 20, axis=0) < 300
    assert 400 <= water.sum() < water.size / 2
    assert_array_equal(result.image, np.where(water, reduced(nanpercentile, four, 20), greenest))
    assert_array_equal(read(result.product["flags"])[0], 3 * water)


def test_ndvi_median(run, bolzano):
    raw = np.stack([read(path) for path in dated(bolzano).values()]).astype(float)
    raw = raw[np.isin(raw[:, 4], (8, 9, 10)).mean(axis=(1, 2)) < 0.25]
    clear = np.isin(raw[:, 4], (4, 5, 6, 7)) & (raw[:, 2] > 0) & (raw[:, 3] > 0)
    expected = reduced(
        np.nanmedian,
        np.where(clear, 10000 * (raw[:, 3] - raw[:, 2]) / (raw[:, 3] + raw[:, 2]), np.nan),
    )
    assert_allclose(run(bolzano, recipe="ndvi-median", crs="EPSG:32632").image[0], expected, atol=1)
    result = run(bolzano, recipe="ndvi-median")
    assert (result["grid"]["crs"], result.product["period"]) == ("EPSG:4326", "2022")
    said = " ".join(result["warnings"])
    assert all(
        words in said for words in ("no L1C twin", "Going on without it", "--crs EPSG:32632")
    )


def test_copernicus_quarterly(run, bolzano, tmp_path):
    result = run(bolzano, recipe="copernicus-quarterly")
    assert result.product["period"] == "2022-Q2"
    assert_array_equal(
        result.image, reduced(nanpercentile, bolzano_stack(bolzano, (2, 4, 5, 6, 11)), 25)
    )
    late_cloud = np.where(np.indices((64, 64))[0] < 9, 9, 4).astype("uint8")
    for hour, red, scl in ((10, 500, scenes.flat(4)), (12, 700, late_cloud)):
        scenes.write_item(
            tmp_path,
            f"2021-06-01T{hour}:00:00Z",
            {"red": scenes.flat(red), "scl": scl},
            f"{hour}_L2A",
        )
    result = run(scenes.write_catalog(tmp_path), recipe="copernicus-quarterly")
    assert_array_equal(result.image[0], np.where(late_cloud == 9, 500, 700))
    assert (result.count == 1).all()


@pytest.mark.parametrize("labels", ["state", "polygons"])
def test_maxcomp(run, rome, tmp_path, labels):
    pytest.importorskip("pyhdf")
    # Real Sentinel-2 spectra stand in for MODIS's seven bands, in two tiles of real HDF4.
    bands = rome[0][[1, 3, 5, 15, 16, 21]][:, [3, 7, 1, 2, 8, 11, 12], ::2, ::2].astype("int16")
    cloud = rome[1][[1, 3, 5, 15, 16, 21], ::2, ::2]
    bands[:, :, :4, :4] = -28672
    days, side = [3, 9, 16, 17, 20, 30], 463.312716525 * 64
    for day, pixels, flags in zip(days, bands, cloud, strict=True):
        for tile in (0, 1):
            half = np.s_[..., 64 * tile : 64 * tile + 64]
            layers = {
                f"sur_refl_b0{n}_1": (each[half].copy(), {"scale_factor": 10000.0})
                for n, each in enumerate(pixels, 1)
            }
            layers["state_1km_1"] = ((8 + flags[half][::2, ::2]).astype("uint16"), {})
            scenes.write_hdf4(
                tmp_path / f"in/MOD09GA.A2020{day:03}.h{19 + tile}v09.061.hdf",
                layers,
                (side * tile, 2 * side, side * (tile + 1), 0),
            )
    options = {}
    if labels == "polygons":
        move, features = Transformer.from_crs(SINUSOIDAL, 4326, always_xy=True).transform, []
        for row, col in np.mgrid[8:128:8, 8:128:8].reshape(2, -1).T:
            if len(own := np.unique(cloud[2, row : row + 4, col : col + 4])) == 1:
                ring = [
                    move((col + x) * side / 64, (128 - row - y) * side / 64)
                    for x, y in ((0, 0), (4, 0), (4, 4), (0, 4), (0, 0))
                ]
                features.append(
                    {
                        "geometry": {"type": "Polygon", "coordinates": [ring]},
                        "properties": {
                            "class": "cloud" if own[0] else "land",
                            "date": "2020-01-16",
                        },
                    }
                )
        (tmp_path / "labels.geojson").write_text(json.dumps({"features": features}))
        options = {
            "labels": tmp_path / "labels.geojson",
            "model": "forest",
            "dtype": "float32",
            "nodata": -0.999999,
        }
    result = run(tmp_path / "in", recipe="maxcomp", train={"samples": 1000}, **options)
    assert any("labels come from state" in warning for warning in result["warnings"]) == (
        labels == "state"
    )
    _, model = read_model(result["job"]["mask"][0])
    everywhere = np.ones((128, 128), bool)
    rejected = np.stack([model.predict(each, everywhere).reshape(128, 128) == 1 for each in bands])
    assert (rejected == cloud)[:, 4:].mean() > 0.9
    clear = np.where(rejected[:, None] | (bands == -28672), np.nan, bands)[:, [0, 1, 2, 6]]
    assert [each["period"] for each in result["products"]] == ["2020-01-01_2020-01-16"] * 3 + [
        "2020-01-17_2020-02-01"
    ] * 3
    for number, product in enumerate(result["products"]):
        four = reduced(getattr(np, f"nan{product['rule']}"), clear[3 * (number // 3) :][:3]).astype(
            float
        )
        expected = np.array(
            [
                *four,
                np.where(
                    four[0] == -32768,
                    -32768,
                    np.rint(10000 * (four[1] - four[0]) / (four[1] + four[0])),
                ),
            ]
        )
        if options:
            assert_array_equal(
                read(product["image"]),
                np.where(expected == -32768, -0.999999, expected / 10000).astype("float32"),
            )
        else:
            assert_allclose(read(product["image"]), expected, atol=1)
