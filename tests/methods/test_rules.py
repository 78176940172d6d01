"""Every rule against a plain NumPy version: on generated stacks, and on real ones through the flow."""

import json
from datetime import date

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from cloudfree.jobs.composite import Job
from cloudfree.methods.rules import RuleSettings, Stack, get_rule
from tests.support import scenes
from tests.support.results import NODATA, as_output, bolzano_stack, dated, read, reduced, taken

SETTINGS = RuleSettings(Job().tolerance)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
PLANES = ("red", "green", "blue", "nir")


def ratio(above, below):
    return np.where(below == 0, -1e300, above / below)


def lower_median(values):
    return np.take_along_axis(
        np.sort(values, axis=0), np.maximum(np.isfinite(values).sum(axis=0) - 1, 0)[None] // 2, 0
    )


def summed_distance(clear):
    return np.stack(
        [np.nansum(np.sqrt(((clear - each) ** 2).sum(axis=1)), axis=0) for each in clear]
    )


def rank(clear):
    return np.arange(len(clear)).reshape(-1, *[1] * (clear.ndim - 2)) + 0 * clear[:, 0]


#: From float (pass, band, ...), the score of each observation.
SCORES = {
    "greenest": lambda x: ratio(x[:, 3] - x[:, 0], x[:, 3] + x[:, 0]),
    "max-rnb": lambda x: ratio(x[:, 3], x[:, 2]),
    "med-nir": lambda x: 1.0 * (x[:, 3] == lower_median(x[:, 3])),
    "medoid": lambda x: -summed_distance(x),
    "nearest-median": lambda x: -((x - np.nanmedian(x, axis=0)) ** 2).sum(axis=1),
    "first": lambda x: -rank(x),
    "latest": rank,
}


@st.composite
def observations(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    passes, spread = draw(st.sampled_from([1, 2, 3, 8, 21, 260])), draw(st.sampled_from([2, 9000]))
    stack = random.integers(
        -spread // 2, spread + 1, (passes, 4, 530 if passes < 99 else 9)
    ).astype(float)
    cloudy = random.random((passes, stack.shape[2])) < random.random(stack.shape[2])
    cloudy[:, 0], cloudy[:, 1], cloudy[:, 2] = True, np.arange(passes) < passes - 1, False
    return np.where(cloudy[:, None], np.nan, stack)


def as_stack(clear, **more):
    return Stack(
        as_output(clear), np.isfinite(clear[:, 0]).sum(axis=0).astype(np.uint16), PLANES, **more
    )


@pytest.mark.parametrize("name", SCORES)
@given(clear=observations())
def test_selectors(name, clear):
    assert_array_equal(
        get_rule(name, SETTINGS).reduce(as_stack(clear)).values, taken(clear, SCORES[name](clear))
    )


@given(observations())
def test_selectors_that_look_beyond_the_pixel(clear):
    random = np.random.default_rng(0)
    shares, late = random.integers(3, size=len(clear)) / 2, random.uniform(-0.5, 0.5, len(clear))
    metres = random.uniform(0, 4000, clear[:, 0].shape)
    stack = as_stack(
        clear, target_offset=late, clear_share=lambda: shares, cloud_distance=metres.__getitem__
    )
    assert_array_equal(
        get_rule("least-cloudy", SETTINGS).reduce(stack).values,
        taken(clear, shares[:, None] + 0 * metres),
    )
    assert_array_equal(
        get_rule("best-pixel", SETTINGS).reduce(stack).values,
        taken(clear, best_pixel(clear, late[:, None], metres)),
    )


def best_pixel(clear, late, metres):
    haze = (clear[:, 2] - 0.5 * clear[:, 0]) / 10000 - 0.08
    away = 1 / (1 + np.exp(-10 / 3000 * (np.minimum(metres, 3000) - 1500)))
    return (
        np.exp(-0.5 * (late / 0.25) ** 2)
        + 0.4 * away
        + 0.3 / (1 + np.exp(10 / 0.02 * (haze + 0.015)))
    )


@given(observations())
def test_no_point_is_nearer_to_the_observations_than_the_geomedian(clear):
    def cost(point):
        return np.nansum(np.sqrt(((clear - point) ** 2).sum(axis=1)), axis=0)

    stack = as_stack(clear)
    found = get_rule("geomedian", SETTINGS).reduce(stack).values
    assert_array_equal(found[0] == NODATA, stack.count == 0)
    guess = np.nanmean(clear, axis=0) + 0.01
    for _ in range(200):
        weight = 1 / np.maximum(np.sqrt(((clear - guess) ** 2).sum(axis=1, keepdims=True)), 1e-9)
        guess = np.nansum(clear * weight, axis=0) / np.nansum(weight, axis=0)
    # Rounding moves the point by at most 1 DN.
    assert (cost(found) <= cost(guess) + 1.01 * stack.count).all()


@pytest.fixture(scope="module", params=["bolzano", "italy"])
def real(request, bolzano, italy):
    """The source, its mask, its dates, and its clear (date, band, row, column) values."""
    if request.param == "bolzano":
        return bolzano, "scl", list(dated(bolzano)), bolzano_stack(bolzano)
    return (
        italy,
        "none",
        list(dated(italy)),
        np.stack([read(path)[[3, 2, 1, 7]] for path in dated(italy).values()]).astype(float),
    )


def test_every_rule_on_real_stacks(run, real):
    source, mask, days, clear = real
    rejected = np.zeros(clear[:, 0].shape, bool)
    kept = np.ones(len(days))
    if mask == "scl":
        scl = np.stack([read(path)[4] for path in dated(source).values()])
        rejected = np.isin(scl, (2, 3, 8, 9, 10, 11))
        kept = np.isin(scl, (4, 5, 6, 7)).sum(axis=(1, 2)) / (scl > 1).sum(axis=(1, 2))
    metres = np.stack(
        [
            ndimage.distance_transform_edt(~each, 10) if each.any() else np.full(each.shape, np.inf)
            for each in rejected
        ]
    )
    since = np.array([(date.fromisoformat(day) - date.fromisoformat(days[0])).days for day in days])
    scores = {name: score(clear) for name, score in SCORES.items()}
    scores["least-cloudy"] = kept[:, None, None] + 0 * clear[:, 0]
    scores["best-pixel"] = best_pixel(
        clear, ((since - since[-1] / 2) / (since[-1] + 1))[:, None, None], metres
    )
    expected = {name: taken(clear, score) for name, score in scores.items()}
    expected |= {
        name: reduced(getattr(np, f"nan{name}"), clear) for name in ("median", "mean", "min", "max")
    }
    for product in run(source, mask=mask, rule=list(expected), chunk=300)["products"]:
        differs = (read(product["image"]) != expected[product["rule"]]).any(axis=0).sum()
        # Two of best-pixel's scores can differ in the last bit alone.
        assert differs <= 2 * (product["rule"] == "best-pixel"), product["rule"]
    for name in ("first", "latest", "least-cloudy"):  # alone, these stop reading early
        assert_array_equal(run(source, mask=mask, rule=name, chunk=300).image, expected[name])


def test_geomedian_against_the_geomad_package(run, real):
    geomad = pytest.importorskip("geomad")
    source, mask, _, clear = real
    product = run(source, mask=mask, rule="geomedian").product
    # One pixel a row, because geomad starts each pixel of a row from the one before.
    part = np.s_[..., ::7, ::5]
    series = np.ascontiguousarray(
        (clear[part] / 10000).reshape(*clear.shape[:2], -1, 1).transpose(2, 3, 1, 0), np.float32
    )
    middle = geomad.nangeomedian_pcm(series, eps=Job().tolerance, nocheck=True, num_threads=1)
    found = read(product["image"])[part].reshape(4, -1).T
    seen = found[:, 0] != NODATA
    assert (np.abs(found - 10000 * middle[:, 0])[seen].max(axis=1) <= 1).mean() > 0.999
    # geomad's deviations are NaN for a pixel with any gap, so it is given one count at a time.
    order = np.argsort(np.isnan(series[:, :, :1]), axis=3, kind="stable")
    series, count = np.take_along_axis(series, order, 3), np.isfinite(series[:, 0, 0]).sum(axis=1)
    for band, deviation in zip(
        read(product["deviations"]),
        (geomad.emad_pcm, geomad.smad_pcm, geomad.bcmad_pcm),
        strict=True,
    ):
        for passes in np.unique(count[seen]):
            own = count == passes
            expected = deviation(
                np.ascontiguousarray(series[own][..., :passes]),
                middle[own],
                nocheck=True,
                num_threads=1,
            )
            assert_allclose(band[part].ravel()[own], expected[:, 0], atol=3e-4)


def test_provenance_leads_to_each_pixels_own_scene(run, two_tiles):
    product = run(two_tiles, rule="greenest", bands="red,nir", chunk=700, mask="scl").product
    image, (days, numbers) = read(product["image"]), read(product["provenance"])
    with rasterio.open(product["provenance"]) as layer:
        names = json.loads(layer.tags()["SCENES"])
    assert_array_equal(numbers == 0, image[0] == NODATA)
    assert len(np.unique(numbers)) > 8
    for number, name in names.items():
        rows, cols = np.nonzero(numbers == int(number))
        source = np.concatenate(
            [read(two_tiles / f"sentinel-2-l2a/{name}/{band}.tif") for band in ("B04", "B08")]
        )
        assert_array_equal(image[:, rows, cols], source[:, rows - 833 * ("TWL" in name), cols])
        assert (days[rows, cols] == int(name.split("_")[2])).all()


def test_several_rules_read_each_block_once_and_first_stops_early(run, tmp_path, decoded):
    for day in (1, 2, 3):
        scenes.write_item(
            tmp_path, f"2021-06-0{day}", {"red": scenes.noise(day), "nir": scenes.noise(day + 9)}
        )
    run(scenes.write_catalog(tmp_path), mask="none", rule="median,p40,max,greenest")
    # The report reads one pass again, for its picture of a cloudy day.
    assert (len(decoded), sum(decoded.values())) == (3 * 2 * 4, (3 + 1) * 2 * 4)
    decoded.clear()
    run(tmp_path, mask="none", rule="first")
    assert len(decoded) == 2 * 4


FORMULAS = {
    "ndvi": lambda b, g, r, n, s1, s2: (n - r) / (n + r),
    "evi": lambda b, g, r, n, s1, s2: 2.5 * (n - r) / (n + 6 * r - 7.5 * b + 1),
    "ndwi": lambda b, g, r, n, s1, s2: (g - n) / (g + n),
    "ndsi": lambda b, g, r, n, s1, s2: (g - s1) / (g + s1),
    "nbr": lambda b, g, r, n, s1, s2: (n - s2) / (n + s2),
}


@pytest.mark.parametrize("index", ["observations", "composite"])
def test_indices(run, italy, index):
    six = (
        np.stack(
            [
                read(path)[[1, 2, 3, 7, 11, 12]]
                for day, path in dated(italy).items()
                if "2018-07-10" < day < "2018-09-10"
            ]
        )
        / 10000
    )
    image = run(
        italy,
        mask="none",
        start="2018-07-10",
        end="2018-09-10",
        bands=[*FORMULAS, "red"],
        index=index,
    ).image
    for found, formula in zip(image, FORMULAS.values(), strict=False):
        expected = (
            np.median(formula(*six.swapaxes(0, 1)), axis=0)
            if index == "observations"
            else formula(*np.median(six, axis=0))
        )
        assert_allclose(found, np.clip(10000 * expected, -32767, 32767), atol=0.501)
