"""Formulas and the Awesome Spectral Indices, against NumPy and spyndex's own arithmetic."""

import numpy as np
import pytest
import rasterio
import spyndex
from numpy.testing import assert_allclose, assert_array_equal

from cloudfree import InputError, Job
from cloudfree.jobs.files import parse_options
from cloudfree.sensors import sentinel2
from cloudfree.sensors.formulas import Formula
from cloudfree.sensors.scene import Scene
from cloudfree.steps.plan.bands import output_bands
from tests.support.results import bolzano_stack, nanpercentile, over_time, physical
from tests.support.scenes import flat, write_raster

GNDVI = "gndvi=(nir-green)/(nir+green)"
BANDS = [band.name for band in sentinel2.L2A.bands[:12]]
#: Half a step of int16, and float32's rounding.
STEP = 0.5e-4 + 1e-7


def planned_bands(*bands, notes=None):
    scene = Scene(id="a", sensor="sentinel2-l2a", time="2021-06-01T10:00:00Z", assets={})
    return output_bands(
        Job(bands=bands), sentinel2.L2A, [scene], BANDS, [] if notes is None else notes
    )


@pytest.fixture(scope="module")
def clear(corner):
    """Reflectance: red, green, blue and nir, each (date, row, column)."""
    return bolzano_stack(corner, needed=(0, 1, 3)).swapaxes(0, 1) / 10_000


def test_a_formula_is_reduced_as_numpy_does_by_every_statistic(run, corner, clear):
    red, green, _, nir = clear
    reducers = {
        "median": (np.nanmedian,),
        "p30": (nanpercentile, 30),
        "mean": (np.nanmean,),
        "min": (np.nanmin,),
        "max": (np.nanmax,),
        "std": (np.nanstd,),
    }
    made = run(corner, mask="scl", bands=[GNDVI, "B04"], rule=list(reducers), chunk=48)
    for product, (reducer, *arguments) in zip(made["products"], reducers.values(), strict=True):
        expected = [
            over_time(reducer, each, *arguments) for each in ((nir - green) / (nir + green), red)
        ]
        assert_allclose(physical(product["image"]), expected, atol=STEP, rtol=0)
    assert (made.profile["dtype"], made["bands"]) == ("int16", ["gndvi", "red"])
    # A spread is judged by the mean of its observations.
    by_rule = {each["rule"]: each["assessment"] for each in made["products"]}
    assert by_rule["std"]["withheld"] == by_rule["mean"]["withheld"] != by_rule["max"]["withheld"]


def test_a_selector_and_index_composite_take_the_formula_of_the_finished_bands(run, corner):
    job = {"mask": "scl", "bands": ["nir", "green", GNDVI]}
    for options in ({"rule": "greenest"}, {"rule": "geomedian"}, {"index": "composite"}):
        nir, green, gndvi = physical(run(corner, **job, **options).product["image"])
        assert_allclose(gndvi, (nir - green) / (nir + green), atol=STEP, rtol=0)


def test_what_does_not_fit_int16_is_float32_and_an_edit_is_noticed(run, corner, clear):
    red, _, _, nir = clear
    for text, values in (("nir/red", nir / red), ("red/100000", red / 1e5)):
        made = run(corner, mask="scl", bands=f"red,r={text}", file_size=64)
        expected = [over_time(np.nanmedian, each) for each in (red, values)]
        found = physical(made.product["image"])
        assert made.profile["dtype"] == "float32"
        assert_allclose(found[1], expected[1], rtol=1e-6)
        assert_allclose(found[0], expected[0], atol=STEP)
        assert any("written as float32, because r reaches" in each for each in made["warnings"])
    assert np.nanmax(nir / red) > 10


def test_one_period_that_does_not_fit_makes_all_float32_and_a_division_by_0_is_a_gap(run, tmp_path):
    for day, red in (("06-01", 2000), ("07-01", 100), ("07-02", 0)):
        write_raster(tmp_path / f"in/2021-{day}.tif", [flat(red + 500), flat(3000)], ["red", "nir"])
    job = {"mask": "none", "period": "month", "stack": True, "bands": "r=nir/(red-0.05)"}
    assert run(tmp_path / "in", **job, end="2021-06").profile["dtype"] == "int16"
    made = run(tmp_path / "in", **job)
    for path in (made.product["image"], made["series"][0]["image"]):
        with rasterio.open(path) as raster:
            assert raster.dtypes[0] == "float32"
    assert_allclose(physical(made["series"][0]["image"])[:, 0, 0], [1.5, 30], rtol=1e-6)
    assert np.isnan(
        physical(run(tmp_path / "in", **job, start="2021-07-02").product["image"])
    ).all()


def test_an_estimate_of_a_wide_formula_has_an_unclipped_error(run, corner):
    job = {"mask": "scl", "bands": "red,big=1000*red", "period": "5d", "fill": "estimate"}
    made = run(corner, **job, rule="median,smooth")
    estimated = 0
    for product in made["products"]:
        image, error = physical(product["image"]), physical(product["error"])
        assert_allclose(image[1], 1000 * image[0], atol=1000 * STEP + 1e-4)
        assert_allclose(error[1], 1000 * error[0], rtol=0.01, atol=1e-4)
        estimated += (error[1] > 3.3).sum()
    assert estimated > 1000


def test_every_awesome_index_of_sentinel2_equals_spyndex():
    steps = np.random.default_rng(0).integers(100, 6000, (len(BANDS), 50)).astype(np.int16)
    by_number = dict(zip(map(str, [*range(1, 9), "8A", 9, 11, 12]), steps / 10_000, strict=True))
    given = {name: each.default for name, each in spyndex.constants.items()}
    for name, band in spyndex.bands.items():
        if own := getattr(band, "sentinel2a", None):
            given |= {name: by_number[own.band[1:]], f"lambda{name}": own.wavelength}
    checked = 0
    for name, index in spyndex.indices.items():
        if name.lower() in ("ndvi", "evi", "ndwi", "ndsi", "nbr"):
            assert planned_bands(name) == {name.lower(): None}
        elif all(given.get(each) is not None for each in index.bands):
            given["L"] = 1 if name.startswith("EVI") else 0.5  # Huete 1997 and 1988
            with np.errstate(all="ignore"):
                expected = spyndex.computeIndex(name, {key: given[key] for key in index.bands})
            (term,) = planned_bands(name).values()
            found = Formula(term).floats(steps, BANDS)
            assert_allclose(found, np.where(np.isfinite(expected), expected, np.nan), rtol=1e-9)
            checked += 1
    assert checked > 220


def test_a_constant_and_a_name_with_two_meanings_are_told_of():
    notes = []
    assert list(planned_bands("SAVI", "bai", "BaI", "NDMI", notes=notes)) == [
        "savi",
        "bai",
        "BaI",
        "ndmi",
    ]
    assert len(notes) == 2
    assert "L = 0.5" in notes[0]
    assert "taken as BAI" in notes[1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("max(B4, nir, )^2", 0.16),
        ("2 \u00d7 NIR \u2212 red", 0.7),
        ("-red**2", -0.01),
        ("ndvi*2", 1.2),
        ("sqrt(abs(red-nir))+log(exp(1e-1))", 0.3**0.5 + 0.1),
        ("red*9**9**9**9", np.nan),
        ("log(red-nir)", np.nan),
    ],
)
def test_arithmetic(text, expected):
    values = np.array([[1000, -32768], [4000, -32768]], np.int16)
    found = Formula(planned_bands(f"a = {text}")["a"]).floats(values, ["red", "nir"])
    assert_allclose(found, [expected, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a=__import__('os').getcwd()", "is not arithmetic"),
        ("a=red.real", "is not arithmetic"),
        ("a=exit(red)", "is not arithmetic"),
        ("a=red if nir else blue", "is not arithmetic"),
        ("a=red[0]", "is not arithmetic"),
        ("a=red*True", "is not arithmetic"),
        ("a=red>0.3", "is not arithmetic"),
        ("a=2 red", "lacks a \\*"),
        ("a=", "is not whole"),
        ("a=(red", "brackets"),
        ("a=min(red)", "takes two values"),
        ("a=1+2", "names no band"),
        ("a=rde*2", "Did you mean 'red'"),
        ("a=scl*2", "Unknown"),
        ("a=" + "+".join(["red"] * 150), "which is the limit"),
        ("a=" + "(" * 300 + "red" + ")" * 300, "which is the limit"),
        ("a=red+" + "1" * 5000, "the limit is 1,000"),
        ("ndwi=(nir-swir16)/(nir+swir16)", "already has a meaning"),
        ("B04=nir", "already has a meaning"),
        ("../a=red", "cannot name"),
        ("(nir-red)/(nir+red)", "needs a name"),
        ("kNDVI", "kNN is not known"),
    ],
)
def test_what_is_no_formula_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        planned_bands(text)


def test_no_index_is_hinted_at(planned, corner):
    with pytest.raises(InputError, match="ndmi needs swir16") as lacking:
        planned(corner, bands="ndmi")
    with pytest.raises(InputError, match="Unknown") as unknown:
        planned(corner, bands="ndwy")
    assert "Did you mean" not in f"{lacking.value}{unknown.value}"


@pytest.mark.parametrize(
    "text",
    [
        "bands: red, a=max(red, nir); blue",
        "bands: [red, a=max(red, nir), blue]",
        "bands:\n - red\n - a: max(red, nir)\n - blue",
    ],
)
def test_a_comma_in_a_formula_parts_nothing(text):
    assert_array_equal(Job(**parse_options(text, "job")).bands, ["red", "a=max(red,nir)", "blue"])


@pytest.mark.parametrize("options", [{"fill": "nearest"}, {"water": True}, {"compare": True}])
def test_a_spread_is_never_filled_with_reflectance(planned, corner, options):
    with pytest.raises(InputError, match="tells how observations vary"):
        planned(corner, rule="std", **options)
