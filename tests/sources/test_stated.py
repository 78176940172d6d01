"""What a file states of itself: its packing, axes, corners, baselines, sources and sensor."""

import re
import shutil

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS

from cloudfree.errors import CloudfreeError, InputError
from tests.support import scenes
from tests.support.reading import medians
from tests.support.results import NODATA
from tests.support.scenes import CORNER, flat, write_raster

NAMES = ["B04", "B03", "B02", "B08"]
X, Y = CORNER[0] + 5.0 + 10 * np.arange(64), CORNER[1] - 5.0 - 10 * np.arange(64)
S2 = {"sensor": "sentinel2-l2a"}


@pytest.fixture
def cube(ground):
    """As stackstac gives it, but with the coordinates of centres."""
    where = {"time": np.array(ground.days, "datetime64[ns]"), "band": NAMES, "y": Y, "x": X}
    values = xr.DataArray(ground.bands.astype("f4"), where, tuple(where), attrs={"crs": scenes.UTM})
    return values.to_dataset(name="stack")


@pytest.mark.parametrize("kind", ["nc", "tif"])
@pytest.mark.parametrize(
    ("unit", "dtype", "scale", "offset"),
    [
        (1, "int16", 16000 / 65530, 8000),
        (1, "int16", -16000 / 65530, 8000),
        (1, "uint8", 60, 0),
        (1e-4, "int16", 2.1 / 65530, 1.05),
        (1e-4, "int16", 1e-4, -1.0),
        (1e-4, "int16", 1e-4, 0.03),  # in which a stored 0 is ground
    ],
)
def test_packed_values_are_those_that_xarray_reads(
    planned, tmp_path, cube, ground, kind, unit, dtype, scale, offset
):
    packing = {"dtype": dtype, "scale_factor": scale, "add_offset": offset}
    fill = 255 if dtype == "uint8" else -32767
    cube["stack"] = (cube["stack"] * unit).assign_attrs(crs=scenes.UTM)
    cube["stack"][0, :, 0, 0] = np.nan
    cube.to_netcdf(path := tmp_path / "cube.nc", encoding={"stack": packing | {"_FillValue": fill}})
    right = xr.load_dataset(path)["stack"].values / unit
    if kind == "tif":
        stored = xr.load_dataset(path, mask_and_scale=False)["stack"].values
        for day, own in zip(ground.days, stored, strict=True):
            write_raster(
                tmp_path / f"in/{day}.tif", own, NAMES, scales=scale, offsets=offset, nodata=fill
            )
    found = planned(path if kind == "nc" else tmp_path / "in", **S2).bands
    right[:, :, (right == 0).any(axis=(0, 1))] = found[:, :, (right == 0).any(axis=(0, 1))]
    assert_allclose(found, np.nan_to_num(right, nan=NODATA), atol=0.51)


@pytest.mark.parametrize("moved", ["{}/cube.zarr", "{}"])
def test_an_older_zarr_store_that_is_moved_in_is_not_read(load, tmp_path, cube, moved):
    for folder in ("older", "in"):
        cube.to_zarr(tmp_path / folder / "cube.zarr", zarr_format=2)
    found = load(tmp_path / "in/cube.zarr", mask="none", **S2)
    (tmp_path / "in/cube.zarr/notes.txt").touch()
    assert found.red.notnull().any()
    (tmp_path / moved.format("in")).rename(tmp_path / "away")
    (tmp_path / moved.format("older")).rename(tmp_path / moved.format("in"))
    with pytest.raises(CloudfreeError, match="has changed"):
        found.nir.compute()


def test_a_scale_that_blackens_the_leaves_is_refused(planned, bolzano):
    with pytest.raises(CloudfreeError, match=r"vegetation .* is black.*--scale 0\.0001"):
        planned(bolzano, scale=1e-5)


def test_a_missing_value_beside_the_fill_value_is_a_gap(planned, tmp_path, cube):
    cube["stack"][0, :, 0, 0] = 7777
    cube["stack"].attrs["missing_value"] = 7777
    cube["stack"].encoding["_FillValue"] = None
    cube["stack"].attrs["_FillValue"] = np.float32(-5)
    cube.to_netcdf(tmp_path / "cube.nc")
    assert (planned(tmp_path / "cube.nc", **S2).bands[0, :, 0, 0] == NODATA).all()


@pytest.mark.parametrize(
    "says",
    [
        ({"axis": "Y"}, {"axis": "X"}),
        (
            {"standard_name": "projection_y_coordinate"},
            {"standard_name": "projection_x_coordinate"},
        ),
    ],
)
def test_axes_are_known_by_their_attributes(planned, tmp_path, cube, ground, says):
    cube = cube.rename(y="row", x="col").transpose("col", "time", "row", "band")
    cube["row"].attrs, cube["col"].attrs = says
    cube.to_netcdf(tmp_path / "cube.nc")
    assert_array_equal(planned(tmp_path / "cube.nc", **S2).bands, ground.bands)


@pytest.mark.parametrize("upwards", [False, True])
@pytest.mark.parametrize("how", ["sentle", "transform", "transform as text", "bounds"])
def test_corners_in_a_part_that_was_cut_out(planned, tmp_path, cube, ground, how, upwards):
    cube, transform = cube.assign_coords(x=X - 5, y=Y + 5), [10, 0, CORNER[0], 0, -10, CORNER[1]]
    if how == "sentle":
        cube.x.attrs = cube.y.attrs = {"coord_save_mode": "top-left"}
    elif how == "bounds":
        for axis, centres in (("x", X), ("y", Y)):
            cube[f"{axis}_bnds"] = ((axis, "side"), np.column_stack([centres - 5, centres + 5]))
            cube[axis].attrs["bounds"] = f"{axis}_bnds"
    else:
        cube["stack"].attrs["transform"] = transform if how == "transform" else str(transform)
    cube = cube.isel(x=slice(3, None), y=slice(2, None))
    (cube.sortby("y") if upwards else cube).to_netcdf(tmp_path / "cube.nc")
    found = planned(tmp_path / "cube.nc", **S2)
    corner = found.plan.grid.transform(found.plan.window)
    assert (corner.c, corner.f) == (CORNER[0] + 30, CORNER[1] - 20)
    assert_array_equal(found.bands, ground.bands[..., 2:, 3:])


@pytest.mark.parametrize("state", ["raw", "floats", "harmonised", "corrected by Earth Search"])
def test_each_pass_has_the_offset_of_its_own_baseline(planned, tmp_path, cube, ground, state):
    late = np.arange(len(ground.days)) % 3 > 0
    cube.coords["s2:processing_baseline"] = ("time", np.where(late, "05.00", "03.01"))
    if state in ("raw", "floats"):
        cube["stack"][late] += 1000
    if state == "floats":
        cube["stack"] /= 10_000
    if state == "corrected by Earth Search":
        cube.coords["earthsearch:boa_offset_applied"] = True
    cube.to_netcdf(tmp_path / "cube.nc")
    assert_array_equal(planned(tmp_path / "cube.nc", **S2).bands, ground.bands)


def test_a_stripe_of_one_negative_value_is_a_gap_wherever_it_lies(planned, tmp_path, ground):
    bands = np.tile(ground.bands[np.argmin(ground.cloud.mean((1, 2)))], (1, 20, 20))
    bands[:, 300, 520:560] = -77  # in a block that is not sampled
    write_raster(tmp_path / "in/S2_L2A_2021-06-01.tif", bands, NAMES, nodata=-9999)
    assert_array_equal(planned(tmp_path / "in").bands[0], np.where(bands == -77, NODATA, bands))


@pytest.fixture
def stacks(data, tmp_path):
    return shutil.copytree(
        data / "field-cases/vrt-stacks", tmp_path / "in", copy_function=shutil.copyfile
    )


def test_vrts_are_read_once_and_follow_their_files(planned, stacks):
    bands = planned(stacks / "bands", **S2).bands
    assert_array_equal(planned(stacks, **S2).bands, bands)
    for path in stacks.glob("stacks/*.vrt"):  # as gdalbuildvrt writes them
        path.write_text(re.sub("<Description>.*?</Description>", "", path.read_text()))
    before = planned(stacks / "stacks")
    assert_array_equal(before.bands, bands)
    with rasterio.open(red := min(stacks.glob("bands/*B04*")), "r+") as raster:
        raster.write(raster.read() + 1)
    with pytest.raises(CloudfreeError, match="has changed"):
        _ = before.bands
    assert planned(stacks / "stacks").bands[0, 0].max() == bands[0, 0].max() + 1
    red.unlink()
    assert "which is no file on disk" in planned(stacks / "stacks").plan.skipped[0].reason


def test_the_satellite_in_a_files_name_is_enough(planned, data):
    found = planned(data / "field-cases/sits-cloud-layer", mask="scl")
    assert found.plan.sensor == "sentinel2-l2a" and len(found.plan.passes) == 6


@pytest.mark.parametrize("name", ["LC08_2021-06-01", "landsat8_2021-06-01"])
def test_a_landsat_in_a_files_name_gives_its_bands_numbers(planned, tmp_path, name):
    stack = np.stack([flat(value) for value in (8200, 8900, 8600, 18_000)])
    found = planned(
        write_raster(tmp_path / f"{name}.tif", stack, ["B2", "B3", "B4", "B5"]), bands="red,nir"
    )
    assert_allclose(medians(found.bands[0]), [365, 2950], atol=1)  # DN x 0.275 - 2000


def test_an_mtl_from_before_2012_gives_the_same_reflectance(planned, data, tmp_path):
    source = data / "field-cases/landsat5-radiance-mtl"
    folder = shutil.copytree(source, tmp_path / "in", copy_function=shutil.copyfile)
    (mtl,) = folder.glob("*MTL.txt")
    text = re.sub(r".*RADIANCE_(MULT|ADD).*\n", "", mtl.read_text())
    for new, old in (("RADIANCE_M(AX|IN)IMUM", r"LM\1"), ("QUANTIZE_CAL_M(AX|IN)", r"QCALM\1")):
        text = re.sub(f"{new}_BAND_", f"{old}_BAND", text)
    mtl.write_text(text)
    assert_allclose(medians(planned(folder).bands[0]), [398, 648, 811, 2557], atol=1)


def test_landsat_level_1_that_has_lost_its_name_does_not_pass_for_level_2(planned, data, tmp_path):
    scene = min((data / "field-cases/landsat-l1-no-mtl").glob("*_201807*"))
    for band in "2345":
        (tmp_path / "in").mkdir(exist_ok=True)
        shutil.copy(next(scene.glob(f"*_B{band}.TIF")), tmp_path / f"in/2018-07-10_B{band}.tif")
    with pytest.raises(InputError, match="Level 1"):
        planned(tmp_path / "in", sensor="landsat-8")


def test_viirs_as_nasa_ships_it(load, tmp_path, ground):
    """HDF-EOS5, with cloud in bits 2 and 3 of QF1, and shadow in bit 3 of QF2."""
    left, top, side = 1111950.519667, 5559752.598333, 64 * 926.625433
    layers = dict(zip(("M5", "M4", "M3", "M7"), ground.bands[0], strict=True))
    layers |= {"QF1": np.where(ground.cloud[0], 0b1111, 0b0011).astype("u1")}
    layers |= {"QF2": (np.indices((64, 64))[0] < 9).astype("u1") * 8 + 1}
    (tmp_path / "in").mkdir()
    with h5py.File(tmp_path / "in/VNP09GA.A2022153.h19v04.002.2023150101010.h5", "w") as file:
        for name, values in layers.items():
            file[f"HDFEOS/GRIDS/VIIRS_Grid_1km_2D/Data Fields/SurfReflect_{name}_1"] = values
        file["HDFEOS/GRIDS/VIIRS_Grid_500m_2D/Data Fields/SurfReflect_I1_1"] = np.full(
            (128, 128), 9, "i2"
        )
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
            f"UpperLeftPointMtrs=({left},{top})\n\tLowerRightMtrs=({left + side},{top - side})\n"
            "Projection=HE5_GCTP_SNSOID"
        )
    found = load(tmp_path / "in", mask="qa")
    assert (found.sensor, str(found.time.values[0])[:10]) == ("vnp09ga", "2022-06-02")
    assert float(found.x[0]) == pytest.approx(left + 926.625433 / 2)
    assert "Sinusoidal" in CRS(found.spatial_ref.crs_wkt).to_wkt()
    hidden = ground.cloud[0] | (layers["QF2"] > 8)
    assert_allclose(found.red[0], np.where(hidden, np.nan, ground.bands[0, 0] / 1e4), atol=1e-6)
    fine = load(tmp_path / "in", mask="none", bands="I1")
    assert fine.sizes["x"] == 128 and float(fine.to_array().max()) == pytest.approx(0.0009)
