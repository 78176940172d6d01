"""Labels, sampling, the classifiers and their files."""

import io
import json
import pickle
import zipfile

import numpy as np
import pytest
import rasterio
import shapely
from numpy.testing import assert_array_equal
from pyproj import Transformer
from sklearn import metrics

import cloudfree
from cloudfree.accuracy.scores import score
from cloudfree.errors import InputError
from cloudfree.geo.grid import Window
from cloudfree.models.contract import Samples
from cloudfree.models.modelfile import read_model
from cloudfree.models.pixelwise import Svm
from cloudfree.models.sampling import LabelledWindow, choose_split, draw
from tests.support.results import balanced, read
from tests.support.scenes import CORNER, flat, write_raster

HELD_OUT = (np.indices((512, 512)) // 128).sum(axis=0) % 4 == 0


@pytest.fixture
def train(tmp_path):
    return lambda source, **options: cloudfree.train(
        **{"source": source, "store": tmp_path / "store", "out": tmp_path / "models"} | options,
        track=False,
    )


def some_labels(chips, name, path):
    with rasterio.open(chips / f"{name}_labels.tif") as raster:
        truth = raster.read(1)
        with rasterio.open(path, "w", **raster.profile) as copy:
            copy.write(np.where(HELD_OUT, 255, truth), 1)
    return truth


@pytest.mark.extended
def test_every_model_scores_on_blocks_that_it_never_saw(
    train, classify, chips, tmp_path, monkeypatch
):
    pytest.importorskip("torch")
    monkeypatch.setattr("cloudfree.models.unet._MOST_ROUNDS", 6)  # a full training takes minutes
    truth = some_labels(chips, "sentinel2", tmp_path / "labels.tif")
    kinds = "cart,forest,svm,boosting,knn,unet"
    summary = train(chips / "sentinel2", labels=tmp_path / "labels.tif", model=kinds, samples=3000)
    assert summary["models"][0]["kappa"] == max(each["kappa"] for each in summary["models"])
    assert read_model(summary["model"])[0].kind == summary["best"]
    for each in summary["models"]:
        found = classify(chips / "sentinel2", mask=each["file"])[0]
        assert balanced(found[HELD_OUT] == 1, truth[HELD_OUT] == 1) >= 0.93, each["kind"]

    manifest, unet = read_model(str(tmp_path / "models/unet.model"))
    image = np.tile(read(chips / "sentinel2/scene_2018-06-01.tif").astype(np.int16), (2, 1, 1))
    whole = unet.predict(image, np.ones((512, 512), bool)).reshape(512, 512)
    tile = unet.predict(image[:, 104:280, 104:280], np.ones((176, 176), bool)).reshape(176, 176)
    assert (manifest.bands[0], manifest.classes[1]) == ("blue", "cloud")
    assert_array_equal(tile[24:-24, 24:-24], whole[128:256, 128:256])


def test_automatic_labels_are_split_by_scene_and_called_agreement(train, run, bolzano, s3):
    summary = train(bolzano, labels="scl", model="cart", samples=500, out=f"{s3}/models")
    assert summary["models"][0]["measure"] == "agreement with scl"
    assert max(summary["samples"]["training_pixels"].values()) <= 500 * 11
    result = run(bolzano, mask=summary["model"])
    assert summary["samples"]["split"] == "scene"
    assert abs(result.count.mean() - run(bolzano, mask="scl").count.mean()) < 1


@pytest.fixture
def halves(tmp_path):
    """A scene that is dark in the west and bright in the east."""
    values = np.where(np.indices((2, 64, 64))[2] < 32, 500, 5000) + np.random.default_rng(
        0
    ).integers(0, 99, (2, 64, 64))
    return write_raster(
        tmp_path / "in/S2_L2A_2021-06-01.tif", values.astype("uint16"), ["red", "nir"]
    )


def polygons(path, **extra):
    features = [
        {
            "type": "Feature",
            "properties": {"Class": name, **extra},
            "geometry": shapely.geometry.mapping(
                shapely.box(CORNER[0] + left, CORNER[1] - 640, CORNER[0] + left + 300, CORNER[1])
            ),
        }
        for name, left in (("Land", 0), ("CLOUD ", 340), ("cloud", 9000))
    ]
    path.write_text(
        json.dumps(
            {
                "type": "FeatureCollection",
                "crs": {"properties": {"name": "EPSG:32632"}},
                "features": features,
            }
        )
    )
    return path


def points(path):
    rows, cols = np.mgrid[2:64:4, 2:64:4].reshape(2, -1)
    lons, lats = Transformer.from_crs(32632, 4326, always_xy=True).transform(
        CORNER[0] + 10 * cols + 5, CORNER[1] - 10 * rows - 5
    )
    lines = [
        f"{lat:.7f};{lon:.7f};{int(col >= 32)}".replace(".", ",")
        for lon, lat, col in zip(lons, lats, cols, strict=True)
    ]
    path.write_bytes(
        "\r\n".join(["My points;;", ";;", "Lat;Lon;Label", *lines, "1;1;0", ""]).encode("utf-16")
    )
    return path


@pytest.mark.parametrize(
    "labels", [lambda at: polygons(at / "a.geojson"), lambda at: points(at / "a.csv")]
)
def test_polygons_and_points(train, classify, halves, tmp_path, labels):
    summary = train(halves, labels=labels(tmp_path), model="cart", context=0)
    assert any("outside the image" in warning for warning in summary["warnings"])
    assert_array_equal(classify(halves, mask=summary["model"])[0], np.indices((64, 64))[1] >= 32)


def test_labels_must_say_which_pass_they_are_for(train, halves, tmp_path):
    write_raster(
        halves.with_name("S2_L2A_2021-06-06.tif"), [flat(5000), flat(5000)], ["red", "nir"]
    )
    with pytest.raises(InputError, match="have no date, and there are 2 passes"):
        train(halves.parent, labels=polygons(tmp_path / "a.geojson"))
    summary = train(
        halves.parent, labels=polygons(tmp_path / "a.geojson", date="1 June 2021"), model="cart"
    )
    assert (summary["samples"]["scenes"], summary["models"][0]["overall_accuracy"]) == (1, 1)


def repacked(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"]) | changes.pop("manifest", {})
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in (members | changes | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_a_wrong_or_damaged_model_is_refused(train, run, halves, tmp_path):
    import hashlib

    import skops.io

    good = tmp_path / "models/best.model"
    train(halves, labels=polygons(tmp_path / "a.geojson"), model="cart")
    foreign = skops.io.dumps(io.StringIO)
    for content, message in (
        (good.read_bytes()[:-40], "damaged"),
        (pickle.dumps({}), "not a cloudfree model"),
        (repacked(good, **{"estimator.skops": b"x"}), "checksum"),
        (
            repacked(
                good,
                manifest={"sha256": hashlib.sha256(foreign).hexdigest()},
                **{"estimator.skops": foreign},
            ),
            "Untrusted",
        ),
        (repacked(good, manifest={"format": 2}), "format 2.*Upgrade"),
        (repacked(good, manifest={"sensor": "landsat-l2"}), "trained on landsat-l2"),
        (repacked(good, manifest={"bands": ["red", "swir16"]}), "needs swir16"),
    ):
        (tmp_path / "bad.model").write_bytes(content)
        with pytest.raises(InputError, match=message):
            run(halves, mask=tmp_path / "bad.model")


def test_samples_are_balanced_seeded_and_apart_from_the_test_blocks():
    place = np.indices((256, 256)).astype(np.int16)
    labels = (place[1] % 16 == 0).astype(np.int16)

    def image(window):
        return np.stack(np.mgrid[window.top : window.bottom, window.left : window.right]).astype(
            np.int16
        )

    parts = [
        LabelledWindow(
            0, tile, lambda tile=tile: labels[tile.within(Window(0, 0, 256, 256))], image
        )
        for tile in Window(0, 0, 256, 256).squares(128)
    ]
    split = choose_split(parts, False, 32, seed=0)
    drawn, again, other = (draw(parts, split, 1000, seed, {0: "a", 1: "b"}) for seed in (0, 0, 1))
    assert np.bincount(drawn.train.labels).tolist() == [1000, 1000]
    assert_array_equal(drawn.train.pixels, again.train.pixels)
    assert not np.array_equal(drawn.train.pixels, other.train.pixels)
    blocks = [set(map(tuple, each.pixels // 32)) for each in (drawn.train, drawn.test)]
    assert not blocks[0] & blocks[1]
    assert 0.25 < len(blocks[1]) / 64 < 0.35


@pytest.mark.parametrize("classes", [2, 4])
def test_the_svm_is_capped_and_votes_as_scikit_learn_does(classes, monkeypatch):
    random = np.random.default_rng(0)
    labels = random.integers(classes, size=1_000_000).astype(np.int16)
    pixels = (random.normal(0, 300, (len(labels), 3)) + 500 * labels[:, None]).astype(np.int16)
    monkeypatch.setattr(Svm, "cap", 2000)
    model = Svm().fit(Samples(pixels, labels, None, None))
    assert model.estimator_[-1].shape_fit_ == (2000, 3)
    found = model.predict(pixels[:10_000].T[:, None], np.ones((1, 10_000), bool))
    assert (found == model.estimator_.predict(pixels[:10_000] / np.float32(10000))).mean() > 0.9995


def test_scores_equal_scikit_learns():
    random = np.random.default_rng(0)
    truth = random.choice([0, 1, 3, 5], 5000, p=[0.6, 0.2, 0.15, 0.05])
    found = np.where(random.random(5000) < 0.7, truth, random.choice([0, 1, 3, 5], 5000))
    scores = score(truth, found, {0: "a", 1: "b", 3: "c", 5: "d"})
    assert scores["confusion"]["counts"] == metrics.confusion_matrix(truth, found).tolist()
    for key, reference in (
        ("overall_accuracy", metrics.accuracy_score),
        ("balanced_accuracy", metrics.balanced_accuracy_score),
        ("kappa", metrics.cohen_kappa_score),
    ):
        assert scores[key] == pytest.approx(reference(truth, found))
    for key, reference in (
        ("f1", metrics.f1_score),
        ("iou", metrics.jaccard_score),
        ("users_accuracy", metrics.precision_score),
        ("producers_accuracy", metrics.recall_score),
    ):
        assert [each[key] for each in scores["classes"].values()] == pytest.approx(
            reference(truth, found, average=None)
        )
    assert scores["classes"]["b"]["balanced_accuracy"] == pytest.approx(
        metrics.balanced_accuracy_score(truth == 1, found == 1)
    )
