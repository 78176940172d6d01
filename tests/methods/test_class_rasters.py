"""``--mask`` with the user's own class rasters."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

import cloudfree
from cloudfree import CloudfreeError, InputError
from tests.support.results import bolzano_stack, reduced
from tests.support.scenes import flat, noise, write_catalog, write_item, write_raster, write_series


def test_an_edited_output_of_classify_is_the_mask(run, corner, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own = {"source": corner, "mask": "scl", "store": "store", "out": "edited", "probability": True}
    classes = cloudfree.classify(**own, track=False)["classes"]
    clear = bolzano_stack(corner)
    job = {"mask": "edited", "period": "10d"}
    assert_array_equal(run(corner, mask="edited").image, reduced(np.nanmedian, clear))
    before = run(corner, **job)
    with rasterio.open(classes[0]["image"], "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.write(flat(0, (40, 96), "uint8"), 1, window=((0, 40), (0, 96)))
    clear[0, :, :40] = bolzano_stack(corner, range(12))[0, :, :40]
    assert_array_equal(run(corner, mask="edited").image, reduced(np.nanmedian, clear))
    assert run(corner, **job)["chunks"] == {"computed": 1, "cached": len(before["products"]) - 1}


@pytest.fixture
def series(tmp_path):
    return write_series(tmp_path / "in", days=3)


def test_another_tools_files_on_a_coarser_grid(load, series, tmp_path):
    """As OmniCloudMask names them, with 0 tagged as nodata and one file for each half."""
    (catalog, reds), classes = series, noise(1, (3, 32, 32), 0, 6).astype("uint8")
    for day, own in enumerate(classes, start=1):
        for half in (0, 1):
            name, corner = (
                f"S2A_MSIL2A_2021060{day}T101500_{half}_OCM.tif",
                (600_000, 5_200_020 - 320 * half),
            )
            write_raster(
                tmp_path / "ocm" / name, own[16 * half :][:16], corner=corner, pixel=20, nodata=0
            )
    expected = np.where(np.isin(classes, (1, 2, 3)).repeat(2, 1).repeat(2, 2), np.nan, reds / 1e4)
    files = sorted((tmp_path / "ocm").iterdir())
    for mask in (tmp_path / "ocm", tmp_path / "ocm/*_OCM.tif", files):
        assert_array_equal(load(catalog, mask=mask).red, expected.astype("float32"))
    # A coarser pixel has the worst class in it.
    cloudy = np.isin(classes, (1, 2, 3)).reshape(3, 16, 2, 16, 2).any(axis=(2, 4))
    assert_array_equal(np.isnan(load(catalog, mask=files, resolution=40).red), cloudy)


def test_what_has_no_class_is_never_clear(load, series, tmp_path):
    for day in (1, 2):
        write_raster(tmp_path / f"m/2021-06-0{day}.tif", flat(0, (10, 64), "uint8"))
    with pytest.warns(UserWarning, match="20210603_0_L2A: m has no class raster"):
        found = load(series[0], mask=tmp_path / "m", bands="red")
    assert found.red.count(("x", "y")).values.tolist() == [640, 640]
    with pytest.raises(CloudfreeError, match="--strict"):
        load(series[0], mask=tmp_path / "m", strict=True)


def test_two_passes_of_a_day_are_told_apart(load, tmp_path):
    for name, time, scl in (("morning", "09:00", 9), ("noon", "12:00", 4)):
        layers = {"red": flat(500), "scl": flat(scl, dtype="uint8")}
        write_item(tmp_path / "in", f"2021-06-01T{time}:00Z", layers, name)
    catalog = write_catalog(tmp_path / "in")
    made = cloudfree.classify(
        source=catalog, mask="scl", store=tmp_path / "store", out=tmp_path / "c", track=False
    )
    assert load(catalog, mask=tmp_path / "c").red.count(("x", "y")).values.tolist() == [0, 4096]
    Path(made["classes"][0]["image"]).unlink()
    with pytest.raises(InputError, match="none of the 1 class rasters"):
        load(catalog, mask=tmp_path / "c", exclude="noon")
    untagged = write_raster(tmp_path / "u/2021-06-01.tif", flat(0, dtype="uint8"))
    with pytest.raises(InputError, match="any of the 2 passes"):
        load(catalog, mask=untagged)
    timed = write_raster(tmp_path / "t/20210601T083500.tif", flat(1, dtype="uint8"))
    assert load(catalog, mask=timed, exclude="noon").red.count() == 0
    with pytest.raises(InputError, match="none of the 1 class rasters"):
        load(catalog, mask=timed, exclude="morning")


@pytest.mark.parametrize(
    ("names", "values", "message"),
    [
        (["2021-06-01", "2021-06-02"], flat(9, dtype="uint8"), "holds 9. The classes are"),
        (["2021-06-01", "2021-06-02"], flat(0.3, dtype="float32"), "holds 0.3"),
        (["2021-06-01"], [flat(0), flat(0)], "not a class raster"),
        (["2020-01-01"], flat(0), "has the date of a scene"),
        (["2021-06-01", "final"], flat(0), "has no date"),
        (["01-06-2021"], flat(0), "--date-order"),
        ([], None, "no GeoTIFF"),
    ],
)
def test_a_wrong_class_raster_is_named(load, series, tmp_path, names, values, message):
    (tmp_path / "m").mkdir()
    for name in names:
        write_raster(tmp_path / f"m/{name}.tif", values)
    with pytest.raises(InputError, match=message):
        load(series[0], mask=tmp_path / "m", end="2021-06-02").compute()
