"""Users' own masks and rules: their pixels, their cache, their packages and Dask."""

import importlib
import os
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import maximum_filter

import cloudfree
from cloudfree import CloudfreeError, InputError
from cloudfree.methods.functions import Function, fingerprint
from cloudfree.methods.registry import Registered
from tests.support.results import bolzano_stack, dated, over_time, physical, read, reduced

pytestmark = pytest.mark.usefixtures("registry")


def defined(text, name="f"):
    """A function as a notebook's cell makes it."""
    namespace = {"__name__": "__main__", "np": np}
    exec(text, namespace)
    return namespace[name]


def test_a_rule_gets_bands_and_dates_and_any_value_is_kept(run, corner):
    @cloudfree.register_rule("Day_of_peak", spread=True)
    def day_of_peak(values, bands, dates):
        assert bands == ("ndvi", "ratio", "nir", "red")
        days = (dates - dates.astype("datetime64[Y]")).astype("timedelta64[D]").astype(int) + 1
        return days[np.nanargmax(values, axis=0)]

    cloudfree.register_rule("middle")(lambda values: np.nanmedian(values, axis=0))
    job = {"mask": "scl", "bands": "ndvi,ratio=red/nir", "rule": "day-of-peak,middle,median"}
    peak, own, ours = run(corner, **job, chunk=32)["products"]
    assert_array_equal(read(own["image"]), read(ours["image"]))
    assert own["assessment"]["withheld"] == ours["assessment"]["withheld"]
    clear = bolzano_stack(corner, needed=(0, 3))
    ratio = clear[:, 0] / clear[:, 3]
    days = np.array([np.datetime64(day).item().timetuple().tm_yday for day in dated(corner)])
    expected = np.where(np.isnan(ratio).all(0), np.nan, days[np.nan_to_num(ratio).argmax(0)])
    assert_array_equal(physical(peak["image"])[1], expected)


def test_a_rules_small_values_are_not_rounded_away(run, corner):
    cloudfree.register_rule("tiny")(lambda values: np.nanmax(values, axis=0) / 1000)
    cloudfree.register_rule("slight", spread=True)(lambda values: np.nanmax(values, axis=0) / 7)
    products = run(corner, mask="scl", rule="tiny,slight,max")["products"]
    tiny, slight, whole = (physical(each["image"]) for each in products)
    assert_allclose([tiny * 1000, slight * 7], [whole, whole], rtol=1e-6)


def test_a_rule_sees_every_pass_in_any_chunk(run, corner):
    cloudfree.register_rule("third")(lambda values: values[2])
    assert_array_equal(
        run(corner, mask="scl", rule="third", chunk=16).image,
        reduced(np.nanmax, bolzano_stack(corner)[2:3]),
    )


def test_a_mask_gets_the_layers_that_it_names_and_its_halo(run, load, corner):
    @cloudfree.register_mask("bright", halo=2)
    def bright(B02, scl, limit=0.12):
        return maximum_filter(np.nan_to_num(B02) > limit, 5) | (scl == 3)

    raw = np.stack([read(path) for path in dated(corner).values()])
    cloudy = maximum_filter(raw[:, 0] > 1200, (1, 5, 5)) | (raw[:, 4] == 3)
    clear = np.where(cloudy[:, None], np.nan, bolzano_stack(corner, range(2, 12)))
    assert 0.1 < cloudy.mean() < 0.9
    assert_array_equal(run(corner, mask="bright", chunk=32).image, reduced(np.nanmedian, clear))
    # A region's edge is no edge for the mask.
    part = load(corner, mask="bright", region=inner_box(corner))
    whole = load(corner, mask="bright").sel(x=part.x, y=part.y)
    assert_array_equal(part.red[:, 2:-2, 2:-2], whole.red[:, 2:-2, 2:-2])


def inner_box(folder):
    import geopandas
    import rasterio
    import shapely

    with rasterio.open(next(folder.glob("*.tif"))) as raster:
        return geopandas.GeoSeries([shapely.box(*raster.bounds).buffer(-300)], crs=raster.crs)


def test_an_edit_is_noticed_and_all_else_is_cached(run, corner):
    text = "LIMIT = {}\ndef helper(x): return x > LIMIT\ndef f(blue): return helper(blue)"

    def made(limit, shift="0"):
        cloudfree.register_mask("m")(defined(text.format(limit)))
        cloudfree.register_rule("r")(defined(f"def f(v): return np.nanmin(v, axis=0) + {shift}"))
        return run(corner, mask="m", rule="r", bands="blue")

    first, again, masked, shifted = made(0.05), made("0.05  # same"), made(0.03), made(0.05, 0.1)
    assert [each["chunks"]["computed"] for each in (first, again, masked, shifted)] == [1, 0, 1, 1]
    assert masked.image.max() == 300 < first.image.max()
    assert_array_equal(shifted.image[:, first.count > 0], first.image[:, first.count > 0] + 1000)


EDITS = {
    "constant": "def f(x): return x + {}",
    "default": "def f(x, n={}): return x + n",
    "global": "N = {}\ndef f(x): return [x + N for _ in x]",
    "array": "N = np.full(5000, 1.0); N[2500] = {}\ndef f(x): return x + N",
    "closure": "def make(n): return lambda x: x + n\nf = make({})",
    "set": "N = {{'a', 'b', {}}}\ndef f(x): return x in N",
    "recursion": "def g(x): return f(x - {})\ndef f(x): return g(x)",
    "method": "class A:\n def m(self): return {}\na = A()\ndef f(x): return a.m()",
    "attribute": "class A: pass\na = A(); a.n = {}\ndef f(x): return a.n",
    "dataclass": "from dataclasses import *\n@dataclass\nclass A: n: int = {}\ndef f(x): return A().n",
    "partial": "from functools import *\nf = partial(np.nanpercentile, q={}, axis=0)",
    "cached": "from functools import *\n@cache\ndef g(): return {}\ndef f(x): return g()",
    "numba": "from numba import njit\n@njit\ndef g(): return {}\ndef f(x): return g()",
    "wrapper": "from functools import *\ndef g(x, n): return n\nf = update_wrapper(partial(g, n={}), g)",
    "library": "g = [np.sin, np.cos, np.nanmedian][{}]\ndef f(x): return g(x)",
}


@pytest.mark.parametrize("text", EDITS.values(), ids=EDITS)
def test_a_fingerprint_follows_the_meaning_and_not_the_line(text):
    texts = (text.format(1), f"\n\n{text.format(1)}", text.format(2))
    one, moved, other = (fingerprint(defined(each))[0] for each in texts)
    assert one == moved != other


@pytest.mark.parametrize("wrapper", ["functools.cache", "numba.njit", "numba.njit('f8(i8)')"])
def test_a_helper_that_remembers_is_wrapped_afresh_in_each_copy(wrapper):
    text = f"import functools, numba\nN = 1.0\n@{wrapper}\ndef g(x): return N * x\ndef f(x): return g(x)"
    function = defined(text)
    before = Function("mask", "m", Registered(function, {}))
    assert function(2) == 2
    assert Function("mask", "m", Registered(function, {})).fingerprint == before.fingerprint
    function.__globals__["N"] = 5.0
    after = Function("mask", "m", Registered(function, {}))
    assert (before(2), after(2), pickle.loads(pickle.dumps(after))(2)) == (2, 10, 10)


def test_a_fingerprint_is_the_same_in_another_process():
    code = (
        "import numpy as np; from cloudfree.methods.functions import fingerprint\n"
        "N = set('abcdef')\ndef f(x): return np.nanmean(x) in N or x in {'u', 'v', 'w'}\n"
        "print(fingerprint(f)[0])"
    )
    found = {
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": n}
        )
        for n in "12"
    }
    assert len(found) == 1


def test_a_lazy_dataset_keeps_the_function_as_it_was(load, corner):
    function = defined("LIMIT = 0.05\ndef f(blue): return blue > LIMIT")
    cloudfree.register_mask("m")(function)
    before = load(corner, mask="m", bands="blue")
    function.__globals__["LIMIT"] = 0.03
    assert_allclose([before.blue.max(), load(corner, mask="m").blue.max()], [0.05, 0.03])


@pytest.fixture
def package(tmp_path, monkeypatch):
    """An installed package with a rule and a mask, and an entry point that must never load."""
    site = tmp_path / "site-packages"
    files = {
        "theirs/__init__.py": "",
        "theirs/numbers.py": "LIMIT = 0.05",
        "theirs/methods.py": (
            "import numpy as np\nfrom theirs import numbers\n"
            "def darkest(values): return np.nanmin(values, axis=0)\n"
            "def bright(blue): return blue > numbers.LIMIT\n"
        ),
        "theirs-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: theirs\nVersion: 1\n",
        "theirs-1.dist-info/entry_points.txt": (
            "[cloudfree.rules]\ndarkest = theirs.methods:darkest\nbroken = theirs.gone:f\n"
            "[cloudfree.masks]\nbright = theirs.methods:bright\n"
        ),
    }
    for name, text in files.items():
        (site / name).parent.mkdir(parents=True, exist_ok=True)
        (site / name).write_text(text)
    monkeypatch.syspath_prepend(site)
    yield site
    for name in [name for name in sys.modules if name.startswith("theirs")]:
        del sys.modules[name]


def test_a_package_registers_by_entry_points(run, load, corner, package):
    assert "darkest" in cloudfree.Job.model_json_schema()["properties"]["rule"]["items"]["enum"]
    assert "theirs" not in sys.modules
    own, ours = run(corner, mask="bright", rule="darkest,min")["products"]
    assert_array_equal(read(own["image"]), read(ours["image"]))
    importlib.import_module("theirs.numbers").LIMIT = 0.03
    assert_allclose(load(corner, mask="bright").blue.max(), 0.03)
    with pytest.raises(InputError, match=r"cannot be loaded from theirs\.gone"):
        run(corner, rule="broken")


@pytest.mark.parametrize("kind", ["rule", "mask"])
def test_a_job_can_name_nothing_else(run, corner, package, kind):
    for name in ("theirs.methods:darkest", "theirs.methods", "theirs"):
        with pytest.raises(InputError):
            run(corner, **{kind: name})
    assert "theirs" not in sys.modules


@pytest.mark.extended
def test_functions_reach_dask_workers_and_never_the_store(run_tracked, corner, tmp_path):
    mask = "LIMIT = 0.05\ndef f(blue): return blue > LIMIT"
    rule = f"import os\ndef f(v): return np.nanmin(v, axis=0) + (os.getpid() == {os.getpid()})"
    cloudfree.register_mask("m")(defined(mask))
    cloudfree.register_rule("r")(defined(rule))
    made = run_tracked(corner, mask="m", rule="r", bands="blue", dask="local", chunk=48)
    blue = bolzano_stack(corner, range(12))[:, 2:3]
    assert_array_equal(made.image, reduced(np.nanmin, np.where(blue > 500, np.nan, blue)))
    assert not any(b"getpid" in each.read_bytes() for each in (tmp_path / "store").glob("*/*/*"))


def test_what_cannot_be_copied_runs_and_is_never_reused(run, run_tracked, corner):
    lock = threading.Lock()

    @cloudfree.register_rule("locked")
    def locked(values):
        with lock:
            return np.nanmean(values, axis=0)

    job = {"mask": "scl", "rule": "locked"}
    run(corner, **job)
    again = run(corner, **job)
    assert again["chunks"]["cached"] == 0
    assert any("made anew on every run" in each for each in again["warnings"])
    expected = over_time(np.nanmean, bolzano_stack(corner)) / 10_000
    assert_allclose(physical(again.product["image"]), expected, atol=0.51e-4)
    with pytest.raises(InputError, match="cannot be sent to Dask"):
        run_tracked(corner, **job, dask="local")


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("def f(blue): return blue", InputError, "returned float64"),
        ("def f(blue): return (blue > 0)[1:]", InputError, "of shape"),
        ("def f(scl): return scl + 20", InputError, "The classes are 0 clear"),
        ("def f(bleu): return bleu", InputError, "needs bleu"),
        ("def f(): return 1", InputError, "reads nothing"),
        ("def f(blue): return {}['key']", CloudfreeError, "The mask m raised KeyError"),
    ],
)
def test_a_wrong_mask_is_explained(load, corner, text, error, message):
    cloudfree.register_mask("m")(defined(text))
    with pytest.raises(error, match=message):
        load(corner, mask="m").compute()


def test_a_wrong_rule_or_name_is_explained(run, planned, corner):
    cloudfree.register_rule("flat")(lambda values: np.nanmean(values, axis=(0, 1)))
    with pytest.raises(InputError, match=r"must return numbers of shape \(4, \d+\)"):
        run(corner, mask="scl", rule="flat")
    with pytest.raises(InputError, match="Did you mean 'flat'"):
        planned(corner, rule="falt")
    cloudfree.register_rule("median")(np.nanmean)
    with pytest.raises(InputError, match="a name of cloudfree's own"):
        planned(corner)
    for name in ("../a", np.nanmean):
        with pytest.raises(InputError, match="name"):
            cloudfree.register_rule(name)


def test_a_rule_goes_with_estimates_and_ranking(run, corner):
    cloudfree.register_rule("middle")(lambda values: np.nanmedian(values, axis=0))
    job = {"mask": "scl", "rule": "middle,median", "bands": "red,nir"}
    made = run(corner, **job, period="4d", fill="estimate", end="2022-06-13")
    assert made["assessment"]["estimated"] > 0.2
    for own, ours in zip(made["products"][::2], made["products"][1::2], strict=True):
        assert_array_equal(read(own["image"]), read(ours["image"]))
        assert_allclose(read(own["error"]), read(ours["error"]), atol=1)
    first, second = run(corner, **job, compare=True)["ranking"]
    assert first["score"] == second["score"]


def test_a_function_that_reads_a_file_is_never_taken_for_the_same(tmp_path):
    def limit():
        return np.loadtxt(tmp_path / "limit.txt")

    def hazy(blue):
        return blue > limit()

    assert fingerprint(hazy)[0] != fingerprint(hazy)[0]
