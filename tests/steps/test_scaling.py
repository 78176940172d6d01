"""Large jobs: the same pixels in any memory, and no work done twice."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cloudfree.models.auto import cells, chances
from cloudfree.steps import observations
from cloudfree.steps.classifying import EvidenceStore
from cloudfree.steps.plan import sizing
from tests.support.results import read, reduced
from tests.support.scenes import CORNER, noise, write_catalog, write_item, write_raster
from tests.support.servers import wait_until

BANDS = ("blue", "red", "nir", "swir22")


def hold_few_rows(monkeypatch):
    """Make every stack go to a file, and come back a few rows at a time."""
    monkeypatch.setattr(observations, "stack_bytes", lambda passes, planes: 400)


def cloudy_series(folder, times, shape=(64, 64), **profile):
    """Returns float64 (pass, band, rows, columns), NaN under SCL's cloud."""
    clear = []
    for seed, time in enumerate(times):
        bands = {name: noise(9 * seed + n, shape) for n, name in enumerate(BANDS)}
        scl = np.where(noise(seed, (shape[0] // 2, shape[1] // 2)) > 1500, 9, 4).astype("uint8")
        write_item(folder, time, bands | {"scl": scl}, f"S2A_{seed}_L2A", **profile)
        clear.append(np.where(np.kron(scl == 4, np.ones((2, 2))), list(bands.values()), np.nan))
    return np.array(clear)


def test_a_stack_beyond_the_memory_gives_the_median_and_decodes_each_block_once(
    run, tmp_path, decoded, filed
):
    days = np.arange("2021-01-01", "2021-02-10", dtype="datetime64[D]").astype(str)
    clear = cloudy_series(tmp_path / "in", days, (384, 384), blockxsize=512, blockysize=512)
    result = run(write_catalog(tmp_path / "in"), bands=BANDS, mask="scl", memory="470MB")
    assert_array_equal(result.image, reduced(np.nanmedian, clear))
    assert len(filed) > 1
    # The report's picture reads one pass again.
    assert len(decoded) == 5 * len(days)
    assert sum(decoded.values()) == len(decoded) + len(BANDS)
    assert not [path for path in (tmp_path / "store").iterdir() if path.name.startswith("tmp")]


@pytest.mark.parametrize(
    "options",
    [
        {"rule": "median,greenest,best-pixel,geomedian", "water": True, "fill": "least-cloudy"},
        {"rule": "latest,mean", "one_a_day": True, "bands": "red,ndvi"},
        {"rule": "first", "bbox": (10.3145, 46.9415, 10.32, 46.945)},
    ],
)
def test_every_layer_is_the_same_from_a_stack_in_a_file(run, tmp_path, monkeypatch, filed, options):
    times = ["2021-06-01T08:00:00Z", "2021-06-01T11:00:00Z", "2021-06-03", "2021-06-07"]
    cloudy_series(tmp_path / "in", times)
    beside = {name: noise(99) for name in BANDS} | {"scl": np.full((32, 32), 4, "uint8")}
    write_item(tmp_path / "in", times[2], beside, corner=(CORNER[0] + 400, CORNER[1]))
    source, options = write_catalog(tmp_path / "in"), {"mask": "scl"} | options
    whole = run(source, **options)
    assert not filed
    hold_few_rows(monkeypatch)
    parted = run(source, store=tmp_path / "other", **options)
    assert len(filed) > 2
    for one, other in zip(whole["products"], parted["products"], strict=True):
        for layer in {"image", "count", "provenance", "flags", "deviations"} & set(one):
            assert_array_equal(read(other[layer]), read(one[layer]))
        assert other["assessment"] == one["assessment"]
    assert parted["scenes"] == whole["scenes"]


@pytest.mark.parametrize("shift", [0, 10, 20])
def test_a_coarser_quality_layer_masks_its_own_pixels_however_it_lies(run, tmp_path, shift):
    scl = np.where(noise(1, (32, 32)) > 1500, 9, 4).astype("uint8")
    write_raster(tmp_path / "in/S2_L2A_2021-06-01_B04.tif", noise(0))
    later = (CORNER[0] + shift, CORNER[1] - shift)
    write_raster(tmp_path / "in/S2_L2A_2021-06-02_B04.tif", noise(2), corner=later)
    write_raster(tmp_path / "in/S2_L2A_2021-06-02_SCL.tif", scl, corner=later, pixel=20)
    write_raster(tmp_path / "in/S2_L2A_2021-06-01_SCL.tif", scl * 0 + 9, pixel=20)
    count = run(tmp_path / "in", bands="red", mask="scl", chunk=25).count
    assert_array_equal(count[shift // 10 :, shift // 10 :], np.kron(scl == 4, np.ones((2, 2))))


def test_auto_on_small_tiles_still_decodes_a_block_once(classify, tmp_path, monkeypatch, decoded):
    days = [f"2021-06-{day:02}" for day in range(1, 5)]
    cloudy_series(tmp_path / "in", days, (256, 256), blockxsize=256, blockysize=256)
    monkeypatch.setattr(chances, "_BYTES_A_PASS", 2**15)
    assert classify(write_catalog(tmp_path / "in"), mask="auto").shape == (4, 256, 256)
    plan = next(path for path in (tmp_path / "store/plans").rglob("*") if path.is_file())
    assert b'"tile":128' in plan.read_bytes()
    assert set(decoded.values()) == {1}


@pytest.mark.parametrize("resampling", ["nearest", "bilinear"])
def test_reprojected_chunks_share_their_blocks(run, tmp_path, monkeypatch, decoded, resampling):
    days = ["2021-06-01", "2021-06-02"]
    cloudy_series(tmp_path / "in", days, (192, 192), blockxsize=64, blockysize=64)
    source, job = write_catalog(tmp_path / "in"), {"bands": "red,nir", "mask": "scl"}
    job |= {"crs": "EPSG:32633", "chunk": 64, "resampling": resampling}

    def times_a_block():
        own = [n for (path, _), n in decoded.items() if path.endswith("nir.tif")]
        return sum(own) / len(own)

    shared, sharing = run(source, **job), times_a_block()
    monkeypatch.setattr(sizing, "_CACHE", 0)
    apart = run(source, store=tmp_path / "other", **job)
    assert_array_equal(shared.image, apart.image)
    assert sharing < 2 and times_a_block() > 3.5


def test_the_blocks_under_clear_ground_are_fetched_while_auto_still_works(run, web, monkeypatch):
    for day, code in (("2021-06-01", 4), ("2021-06-06", 9)):
        layers = {name: noise(n, (512, 512), 300, 600) for n, name in enumerate(("red", "swir22"))}
        scl = np.full((256, 256), code, "uint8")
        write_item(web.root, day, layers | {"scl": scl}, blockxsize=256, blockysize=256)
    write_catalog(web.root)
    classify = EvidenceStore.classify

    def fetched(day):
        return sum(each.sent for each in web.log if day in each.path and "swir22" in each.path)

    def held_up(*arguments):
        wait_until(lambda: fetched("20210601") > 512 * 512, "the clear pass's band")
        return classify(*arguments)

    monkeypatch.setattr(EvidenceStore, "classify", held_up)
    monkeypatch.setattr(cells, "_STAND_INS", (*cells._STAND_INS[:4], (), ()))  # only the output's
    assert run(f"{web.url}/catalog.json", bands="red,swir22").count.max() == 1
    assert fetched("20210606") == 0
    ranges = [(each.path, each.range) for each in web.log if each.range]
    assert len(ranges) == len(set(ranges))
