"""What a run may do to the folder that it writes to."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

import cloudfree
from cloudfree.errors import InputError
from cloudfree.io.limits import RunLimits
from cloudfree.outputs import staging
from cloudfree.outputs.ownership import LIST
from tests.support.results import read
from tests.support.scenes import flat, write_raster

JOB = {"mask": "none", "bands": "red", "rule": "mean"}


@pytest.fixture
def source(tmp_path):
    for day, value in (("06-01", 300), ("06-11", 700), ("07-01", 200)):
        write_raster(tmp_path / f"data/scenes/S2_L2A_2022-{day}.tif", flat(value), ["red"])
    return tmp_path / "data"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


@pytest.mark.parametrize(
    "name", ["report.html", "summary.json", "mean_2022-06.tif", "mean.gif", "count_2022-07.tif"]
)
def test_a_users_file_is_never_replaced(run, source, tmp_path, name):
    out = tmp_path / "mine"
    out.mkdir()
    (out / name).write_text('{"mine": 1}')
    with pytest.raises(InputError, match=f"{name}.*another folder"):
        run(source, **JOB, period="month", out=out)
    assert contents(out) == {out / name: b'{"mine": 1}'}


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("edit", ["clipped", "clipped as a COG", "recompressed", "saved as a COG"])
def test_an_image_that_was_edited_in_place_is_the_users(run, source, tmp_path, edit, listed):
    path = Path(run(source, **JOB, out=tmp_path / "out").product["image"])
    with rasterio.open(path) as raster:
        values, tags = raster.read()[..., : 9 if "clipped" in edit else 64], raster.tags()
    how = {"driver": "COG", "compress": "deflate" if "COG" in edit else "zstd"}
    write_raster(path, values, tags=tags, **({} if edit == "clipped" else how))
    if not listed:
        (tmp_path / "out" / LIST).unlink()
    before = contents(tmp_path / "out")
    with pytest.raises(InputError, match=f"{path.name}.*changed since"):
        run(source, **JOB, out=tmp_path / "out")
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("deleted", [False, True])
def test_old_overviews_and_masks_are_never_shown_and_never_lost(run, source, tmp_path, deleted):
    job = JOB | {"out": tmp_path / "out"}
    path = Path(run(source, **job).product["image"])
    for scale in (0.0002, 0.0003):
        write_raster(f"{path}.ovr", flat(7, (16, 16), "int16"))
        write_raster(f"{path}.msk", flat(0, dtype="uint8"), tags={"INTERNAL_MASK_FLAGS_1": 2})
        if deleted:
            path.unlink()
        run(source, **job, scale=scale)
        with rasterio.open(path) as raster:
            assert set(raster.read(1, out_shape=(16, 16), masked=True).compressed()) == {
                round(400e4 * scale)
            }
    assert len(list(path.parent.glob("*.bak"))) == 4
    write_raster(f"{path}.ovr", flat(1200, (16, 16), "int16"))
    assert not run(source, **job, scale=0.0003)["warnings"] and Path(f"{path}.ovr").exists()


def test_a_table_that_was_filled_in_is_the_users(tmp_path):
    classes = write_raster(tmp_path / "map.tif", np.indices((20, 20), "uint8")[0] // 10)
    job = {"map": classes, "design": 100, "out": tmp_path / "out", "store": tmp_path / "store"}
    points = Path(cloudfree.assess(**job, track=False)["tables"][1])
    assert "points.csv" in cloudfree.assess(**job, seed=1, track=False)["earlier"]["replaced"]
    points.write_text(points.read_text().replace(",\n", ",1\n"))
    with pytest.raises(InputError, match=r"points\.csv.*changed since"):
        cloudfree.assess(**job, track=False)


@pytest.mark.parametrize("listed", [True, False])
def test_a_rerun_says_what_it_replaced_and_left(run, source, tmp_path, listed):
    job = JOB | {"out": tmp_path / "out", "period": "month"}
    run(source, **job | {"rule": "mean,max"})
    if not listed:  # as release 0.1.0 left it
        (tmp_path / "out" / LIST).unlink()
    before = set(contents(tmp_path / "out"))
    (source / "scenes/S2_L2A_2022-06-11.tif").unlink()
    (tmp_path / "out/mean_2022-06.tif.aux.xml").write_text("<PAMDataset/>")
    result = run(source, **job)
    rasters = {
        kind: [name for name in names if ".tif" in name]
        for kind, names in result["earlier"].items()
    }
    assert rasters == {
        "replaced": ["count_2022-06.tif", "mean_2022-06.tif"],
        "left": ["max_2022-06.tif", "max_2022-07.tif"],
    }
    assert (
        "mean_2022-06.tif" in result["warnings"][0] and "max_2022-07.tif" in result["warnings"][1]
    )
    assert before <= set(contents(tmp_path / "out"))
    assert "mean_2022-06.tif.aux.xml.1.bak" in result["warnings"][2]
    assert run(source, **job)["earlier"]["replaced"] == []


@pytest.mark.parametrize(
    ("pattern", "out"),
    [("**/*.tif", "out"), ("", "scenes"), ("scenes/*.tif", "scenes"), ("scenes", "")],
)
def test_outputs_never_pass_for_scenes_nor_hide_them(run, source, pattern, out):
    for _ in range(2):
        result = run(source / pattern, **JOB, out=source / out)
        assert (result.values(), result["scenes"]) == (
            {(400,)},
            {"found": 3, "used": 3, "skipped": []},
        )
    assert run(source, **JOB).values() == run(source / "scenes", **JOB).values() == {(400,)}


def test_a_copied_composite_is_named_and_left_out_unless_all_are_composites(run, source, tmp_path):
    months = run(source, **JOB, period="30d")
    shutil.copy(months.product["image"], source / "scenes")
    assert (
        "composite that cloudfree made"
        in run(source, **JOB).skipped["scenes/mean_2022-06-01_2022-06-30"]
    )
    assert run(Path(months["report"]).parent / "*.tif", **JOB).values() == {(350,)}


@pytest.mark.parametrize("remote", [False, pytest.param(True, marks=pytest.mark.extended)])
def test_a_run_that_is_overtaken_still_describes_its_own_files(
    run, source, tmp_path, monkeypatch, request, remote
):
    out = request.getfixturevalue("s3") if remote else str(tmp_path / "out")
    run(source, **JOB, out=out)
    locked = staging.locked

    def after_another_run(folder):
        monkeypatch.setattr(staging, "locked", locked)
        run(source, **JOB, out=out, scale=0.0002)
        return locked(folder)

    monkeypatch.setattr(staging, "locked", after_another_run)
    run(source, **JOB, out=out)
    folder = staging.StagedOutput(out, RunLimits(10))
    summary = json.loads(folder.read("summary.json"))
    (tmp_path / "image.tif").write_bytes(folder.read(Path(summary["products"][0]["image"]).name))
    assert "scale" not in summary["job"] and read(tmp_path / "image.tif").max() == 400


@pytest.mark.parametrize(
    "season", ["stack=07-01..07-31", "June_flags=07-01..07-31", "JUNE=07-01..07-31"]
)
def test_no_season_takes_another_files_name(planned, source, season):
    with pytest.raises(InputError, match="same name"):
        planned(source, season=["June=06-01..06-30", season], stack=True)


def test_damaged_pictures_in_the_store_are_made_again(run, source, tmp_path):
    job = JOB | {"out": tmp_path / "out", "period": "month"}
    pictures = Path(run(source, **job)["report"]).read_text().count("<img")
    for path in tmp_path.glob("store/thumbnails/*/*"):
        path.write_bytes(b"")
    assert Path(run(source, **job)["report"]).read_text().count("<img") == pictures
