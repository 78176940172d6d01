"""The k-NN codebook: its search, its clusters, its books and its file."""

import json
import zipfile
from datetime import date

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.neighbors import KNeighborsClassifier

import cloudfree
from cloudfree.errors import InputError
from cloudfree.io.dates import DEFAULT_SEASONS, parse_seasons, season_of
from cloudfree.jobs.training import Training
from cloudfree.models.codebook.classifier import Codebook, labelled_vectors
from cloudfree.models.codebook.nearest import Index, vote
from cloudfree.models.codebook.quantising import features, quantise, repair_spikes
from cloudfree.models.modelfile import read_model
from tests.support.granules import write_granule
from tests.support.results import balanced, read
from tests.support.scenes import noise, write_raster

HELD_OUT = (np.indices((512, 512)) // 128).sum(axis=0) % 4 == 0


def train(source, folder, **options):
    own = {"store": folder / "store", "out": folder / "models", "model": "codebook"}
    return cloudfree.train(source=source, **own | options, track=False)


def without_held_out(labels, like, path):
    with rasterio.open(like) as raster:
        profile = raster.profile | {"dtype": "uint8", "nodata": 255}
    with rasterio.open(path, "w", **profile) as copy:
        copy.write(np.where(HELD_OUT, 255, labels).astype("uint8"), 1)
    return path


@pytest.mark.parametrize(("count", "k"), [(4, 4), (33, 1), (700, 4), (700, 40)])
def test_the_search_is_exact_and_prefers_the_earlier_of_equals(count, k):
    random = np.random.default_rng(0)
    vectors, queries = (random.integers(0, 5, (n, 5)).astype(float) for n in (count, 500))
    expected = cdist(queries, vectors, "sqeuclidean").argsort(axis=1, kind="stable")[:, :k]
    assert_array_equal(Index(vectors).nearest(queries, k), expected)


def test_a_tied_vote_goes_to_the_nearest():
    classes = np.array([1, 1, 4, 4, 0, 5], np.int16)
    neighbours = np.array([[2, 0, 1, 3], [4, 0, 1, 2], [5, 4, 0, 2]], np.int32)
    assert vote(neighbours, classes).tolist() == [4, 1, 5]


def test_quantising_is_k_means_from_the_outliers():
    random = np.random.default_rng(0)
    values = np.concatenate([random.normal(0, 1, (600, 3)), [[30, 0, 0]]]) * [10, 100, 1000]
    scaled = (values - values.mean(axis=0)) / values.std(axis=0)
    seeds = [np.linalg.norm(scaled, axis=1).argmax()]
    while len(seeds) < 40:
        seeds.append(cdist(scaled, scaled[seeds]).min(axis=1).argmax())
    expected = KMeans(40, init=scaled[seeds], n_init=1, tol=0).fit(scaled)
    vectors, index = quantise(values, 40)
    assert_array_equal(index, expected.labels_)
    assert_allclose(vectors[0], [300, 0, 0])
    assert len(quantise(np.repeat(values[:3], 5, axis=0), 40)[0]) == 3


def test_a_cluster_with_two_labels_is_left_out():
    values = np.repeat([[0.0], [100], [200]], 4, axis=0)
    vectors, classes = labelled_vectors(values, np.repeat([1, 4], 6), 3, 0)
    assert sorted(zip(vectors[:, 0], classes, strict=True)) == [(0, 1), (200, 4)]


def test_an_error_pixel_is_repaired_and_a_small_cloud_is_not():
    image = noise(0, (4, 9, 9), 1000, 1100).astype("int16")
    image[:, 2, 2], image[1, 6, 6] = 7000, 9000
    expected = image.copy()
    expected[1, 6, 6] = np.rint(np.median(np.delete(image[1, 5:8, 5:8], 4)))
    assert_array_equal(repair_spikes(image), expected)


def test_the_sun_scales_only_reflectance_and_twilight_is_left_out():
    pixels = np.array([[8000, 14000, 3000], [8000, 14000, 999]])
    bands = ("red", "bt31", "sun_elevation")
    values, lit = features(pixels, bands, 10, sun_scaled=False)
    assert lit.tolist() == [True, False]
    assert_allclose(values, [[4000, 14000]])
    assert_allclose(features(pixels, bands, 10, sun_scaled=True)[0], [[8000, 14000]])


def test_seasons():
    days = ["02-01", "02-04", "04-14", "04-15", "06-14", "06-15", "07-23", "10-01"]
    found = [
        season_of(date.fromisoformat(f"2023-{day}"), parse_seasons(DEFAULT_SEASONS)) for day in days
    ]
    assert found == [None, "early", "early", "medium", "medium", "late", "late", None]
    assert season_of(date(2023, 1, 5), parse_seasons(["summer=12-01..02-28"])) == "summer"
    for books in ("a=02-30..03-01", "total=01-01..02-01", "a=01-01..03-01,b=02-01..04-01"):
        with pytest.raises(InputError, match="--books"):
            Training.from_options({"books": books})


# On the Landsat 5 chip the codebook is short of 0.93, as docs/codebook.md says.
@pytest.mark.parametrize(("name", "least"), [("sentinel2", 0.93), ("landsat5", 0.9)])
def test_it_finds_cloud_on_held_out_blocks_as_scikit_learn_would(
    chips, classify, tmp_path, name, least
):
    truth = read(chips / f"{name}_labels.tif")[0]
    labels = without_held_out(truth, chips / f"{name}_labels.tif", tmp_path / "labels.tif")
    model = train(chips / name, tmp_path, labels=labels)["model"]
    found = classify(chips / name, mask=model)[0]
    assert balanced(found[HELD_OUT] == 1, truth[HELD_OUT] == 1) >= least

    with zipfile.ZipFile(model) as archive:
        book = json.loads(archive.read("codebook.json"))["books"]["total"]
    assert np.bincount(book["classes"]).max() == 500
    reference = KNeighborsClassifier(
        4, algorithm="kd_tree", weights=lambda far: np.ones_like(far) + 0.01 / 2 ** np.arange(4)
    ).fit(np.divide(book["vectors"], book["scales"]), book["classes"])
    pixels = read(chips / name / "scene_2018-06-01.tif")[:, HELD_OUT].T
    assert_array_equal(found[HELD_OUT], reference.predict(pixels / book["scales"]))


def test_it_tells_cloud_from_snow_over_greenland(data, classify, tmp_path):
    folder = data / "landsat/c2l2-decimated-scenes"
    path = next(folder.glob("*_005009_*QA_PIXEL.TIF"))
    quality = read(path)[0]
    cloud, snow = quality & 0b1001 == 0b1000, quality & 0b111111 == 0b100000
    labels = without_held_out(np.select([cloud, snow], [1, 4], 255), path, tmp_path / "labels.tif")
    model = train(folder / "*_005009_*", tmp_path, labels=labels)["model"]
    found = classify(folder / "*_005009_*", mask=model)[0]
    assert (found[cloud & HELD_OUT] == 1).mean() > 0.9
    assert (found[snow & HELD_OUT] == 4).mean() > 0.9


STRIPE = np.indices((64, 64))[1] // 16
#: The same four stripes of brightness are of other classes in March than in July.
CLASSES = {"03-01": np.array([0, 4, 2, 1])[STRIPE], "07-01": np.array([0, 2, 4, 1])[STRIPE]}


@pytest.fixture(scope="module")
def seasonal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("seasons")
    for seed, (day, classes) in enumerate(CLASSES.items()):
        values = (500 + 2000 * STRIPE + noise(seed, (2, 64, 64), 1, 99)).astype("uint16")
        write_raster(folder / f"in/S2_L2A_2021-{day}.tif", values, ["red", "nir"])
        write_raster(folder / f"labels/2021-{day}.tif", classes.astype("uint8"))
    return folder / "in", train(folder / "in", folder, labels=folder / "labels", clusters=40)[
        "model"
    ]


def test_a_book_is_chosen_by_name_or_by_date(seasonal, classify):
    source, model = seasonal
    march, july = CLASSES.values()
    assert list(read_model(model)[1].file_.books) == ["total", "early", "late"]
    assert_array_equal(classify(source, mask=f"{model}#early"), [march, march])
    assert_array_equal(classify(source, mask=f"{model}#seasonal"), [march, july])
    assert read_model(model)[1].book_for(date(2021, 5, 1)) == "total"


def test_low_snow_after_a_date_is_cloud_and_the_sea_is_left_out(seasonal, classify, tmp_path):
    source, model = seasonal
    rows = np.indices((64, 64))[0]
    dem = write_raster(
        tmp_path / "dem.tif", np.where(rows < 5, -9999, rows * 20).astype("float32"), nodata=-9999
    )
    sea = write_raster(tmp_path / "sea.tif", (rows >= 60).astype("uint8"))
    found = classify(source, mask=f"{model}#early#dem={dem}#snow-line=800#after=06-01#sea={sea}")
    march = np.where(rows >= 60, 255, CLASSES["03-01"])
    assert_array_equal(found, [march, np.where((march == 4) & (rows >= 5) & (rows < 40), 1, march)])


def test_thin_cloud_is_kept_only_where_no_view_is_clear(seasonal, run, classify):
    source, model = seasonal
    for choices, counts in (
        ("early", [2, 2, 0, 0]),
        ("early#keep-thin", [2, 2, 2, 0]),
        ("seasonal#keep-thin", [2, 1, 1, 0]),
    ):
        assert_array_equal(run(source, mask=f"{model}#{choices}").count, np.array(counts)[STRIPE])
    assert_array_equal(classify(source, mask=f"{model}#early#keep-thin")[0], CLASSES["03-01"])


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ("medium", "no medium book"),
        ("erly", "Did you mean 'early'"),
        ("early#late", "Keep one book"),
        ("snow-line=800", "needs a raster, metres and a day"),
        ("sea=none.tif", "cannot read #sea=none.tif"),
    ],
)
def test_a_wrong_choice_is_explained(seasonal, tmp_path, choices, message):
    with pytest.raises(InputError, match=message):
        cloudfree.search(source=seasonal[0], mask=f"{seasonal[1]}#{choices}", store=tmp_path)


def test_a_damaged_or_newer_codebook_is_refused(seasonal):
    file = json.loads(read_model(seasonal[1])[1].dump())
    short = file["books"]["total"] | {"classes": [1]}
    for change in ({"format": 2}, {"neighbours": 999}, {"books": {"total": short}}, {"books": {}}):
        with pytest.raises(ValueError, match=r"format|book"):
            Codebook.load(json.dumps(file | change).encode())


@pytest.mark.parametrize(("satellite", "swir"), [("MOD", "swir16"), ("MYD", "swir22")])
def test_on_swaths_it_learns_from_the_seven_bands(data, classify, tmp_path, satellite, swir):
    pytest.importorskip("pyhdf")
    cols = np.indices((20, 1354))[1]
    cloudy = cols // 25 % 2 == 0
    counts = dict.fromkeys("67", np.where(cloudy, 2500, 400) + noise(0, cols.shape, 1, 99))
    options = {"mask": np.where(cloudy, 0b11111001, 0b11011111), "mod03": True}
    zenith = np.where(cols < 600, 81, 60)
    path = write_granule(
        tmp_path / "in", data, counts | {"1": 2000}, satellite=satellite, zenith=zenith, **options
    )
    region = {"bbox": (-143, -36.5, -139, -34)}
    summary = train(path, tmp_path, clusters=50, **region)
    assert summary["bands"] == [
        "red",
        "green",
        swir,
        "nir09",
        "bt20",
        "cirrus",
        "bt31",
        "sun_elevation",
    ]
    found, mod35 = (classify(path, mask=mask, **region)[0] for mask in (summary["model"], "qa"))
    assert_array_equal(found[found != 255], mod35[found != 255])
    assert 0.5 < (found != 255).sum() / (mod35 != 255).sum() < 0.9  # the rest is in twilight
