"""History: passes outside the periods inform the mask and the verdict, and nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cloudfree
from tests.support.results import dated, read
from tests.support.scenes import CORNER, write_catalog, write_item, write_raster

JUNE = {"start": "2021-06-01", "end": "2021-06-30"}
BANDS = ("blue", "green", "red", "nir")


@pytest.fixture
def ground(bolzano):
    """A real clear pass, 512 px a side."""
    return read(dated(bolzano)["2022-06-12"])[:4]


def write(folder, day, bands, **more):
    return write_item(folder, f"2021-{day}", dict(zip(BANDS, bands, strict=True)), nodata=0, **more)


def veiled(ground):
    return (0.92 * ground + np.array([450, 400, 370, 330])[:, None, None]).astype("uint16")


def test_a_veil_that_a_period_cannot_show_is_masked_by_its_history(run, tmp_path, ground):
    for day in ("05-20", "05-25", "07-05"):
        write(tmp_path / "in", day, ground)
    write(tmp_path / "in", "06-10", veiled(ground))
    source = write_catalog(tmp_path / "in")
    result, alone = run(source, **JUNE), run(source, history=0, **JUNE)
    assert result["assessment"]["gaps"] > 0.9 > alone["assessment"]["gaps"]
    assert (result["history"], alone["history"]) == (
        {"days": 32, "passes": 3},
        {"days": 0, "passes": 0},
    )
    assert run(source, history=6, **JUNE)["history"]["passes"] == 1
    # A schedule's newest period has only a past.
    assert run(source, history=20, start="2021-06-01", end="2021-06-12")["assessment"]["gaps"] > 0.9


def test_history_enters_neither_the_image_nor_its_counts_nor_its_grid(run, tmp_path, ground):
    write(tmp_path / "in", "05-25", ground + 30, corner=(CORNER[0] - 1005, CORNER[1] + 2000))
    write(tmp_path / "in", "06-10", ground)
    write(tmp_path / "in", "07-05", ground + 60)
    result = run(write_catalog(tmp_path / "in"), bands=BANDS, **JUNE)
    assert result["scenes"] == {"found": 1, "used": 1, "skipped": []}
    assert result.count.max() == 1 and result.count.mean() > 0.98
    assert_array_equal(result.image[:, result.count > 0], ground[:, result.count > 0])


@pytest.mark.parametrize("mask", ["auto", "none"])
def test_history_is_fetched_from_overviews_and_is_counted(run, web, ground, mask):
    layout = {"driver": "COG", "compress": "deflate", "blocksize": 128}
    for day in ("05-25", "06-10", "07-05"):
        write(web.root, day, np.tile(ground, (1, 2, 2)), **layout)
    write_catalog(web.root)
    result = run(f"{web.url}/catalog.json", mask=mask, **JUNE)

    def sent(day):
        blocks = [each for each in web.fetched(f"2021{day}.*tif$") if each.range[0]]
        assert len({(each.path, each.range) for each in blocks}) == len(blocks)
        return sum(each.sent for each in blocks)

    assert 0 < sent("0525") < sent("0610") / 12
    assert result["download_bytes"] == sum(each.sent for each in web.fetched())
    assert result["assessment"]["checked"] > 0.9
    web.log.clear()
    run(f"{web.url}/catalog.json", mask=mask, **JUNE)
    assert web.fetched() == []


@pytest.mark.parametrize("mask", ["auto", "none"])
@pytest.mark.parametrize("fault", ["missing", "damaged", "no band"])
def test_a_faulty_scene_of_history_fails_no_job(run, tmp_path, ground, fault, mask):
    small = ground[:, :64, :64]
    write(tmp_path / "in", "06-10", small)
    if fault == "no band":
        name = write_item(tmp_path / "in", "2021-05-25", {"red": small[2]})["id"]
    else:
        name = write(tmp_path / "in", "05-25", small)["id"]
        path = tmp_path / "in" / name / "blue.tif"
        whole = path.read_bytes()
        path.write_bytes(whole[:-3000] + bytes(3000)) if fault == "damaged" else path.unlink()
    result = run(write_catalog(tmp_path / "in"), strict=True, mask=mask, **JUNE)
    assert result["scenes"] == {"found": 1, "used": 1, "skipped": []}
    assert sum(f"{name} was not used as history" in each for each in result["warnings"]) == 1


def test_a_file_outside_the_dates_that_cannot_be_calibrated_fails_no_job(run, tmp_path, ground):
    write_raster(tmp_path / "in/2021-06-10.tif", ground[:, :64, :64], BANDS)
    write_raster(
        tmp_path / "in/2021-05-25.tif",
        (ground[:, :64, :64] // 20).astype("uint8"),
        BANDS,
        photometric="minisblack",
        alpha="unspecified",
    )
    assert any("8-bit" in each for each in run(tmp_path / "in", **JUNE)["warnings"])


@pytest.mark.parametrize(("history", "computed"), [(None, 2), (10, 2), (5, 1), (0, 1)])
def test_a_new_scene_redoes_the_periods_within_its_history(
    run, tmp_path, ground, history, computed
):
    for day in ("04-01", "05-06", "06-01"):
        write(tmp_path / "in", day, ground[:, :64, :64])
    job = {"period": "month", "history": history}
    assert run(write_catalog(tmp_path / "in"), **job)["chunks"]["computed"] == 3
    write(tmp_path / "in", "06-10", ground[:, :64, :64])
    assert run(write_catalog(tmp_path / "in"), **job)["chunks"]["computed"] == computed


def test_a_period_is_the_same_alone_as_in_a_series(run, italy, tmp_path):
    series = {each["period"]: each for each in run(italy, period="month")["products"]}
    alone = run(italy, start="2018-01", end="2018-01", store=tmp_path / "other")
    assert_array_equal(alone.image, read(series["2018-01"]["image"]))


@pytest.mark.parametrize("overviews", ["average", "nearest", None])
def test_a_search_says_what_history_will_cost(web, tmp_path, ground, overviews):
    layout = {"driver": "COG", "compress": "deflate", "blocksize": 128}
    for day in ("03-01", "05-25", "06-10"):
        write(
            web.root,
            day,
            ground,
            **layout | {"overview_resampling": overviews} if overviews else {},
        )
    write_catalog(web.root)
    found = cloudfree.search(source=f"{web.url}/catalog.json", store=tmp_path / "store", **JUNE)
    (own,), history = found["passes"], found["history"]
    assert history["passes"] == 1
    if overviews == "average":
        assert 0 < history["download_bytes"] < own["download_bytes"] / 10
    else:
        assert history["download_bytes"] == own["download_bytes"]
    assert found["download_bytes"] == own["download_bytes"] + history["download_bytes"]
