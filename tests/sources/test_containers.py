"""Archives, NetCDF and Zarr, written by the libraries that users write them with."""

import json
import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from pyproj import CRS

from cloudfree.errors import CloudfreeError, SceneError
from tests.sources import test_producers as producers
from tests.support import scenes
from tests.support.results import NODATA
from tests.support.web import Reply

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")

X, Y = scenes.CORNER[0] + 5.0 + 10 * np.arange(64), scenes.CORNER[1] - 5.0 - 10 * np.arange(64)
NAMES = ["B04", "B03", "B02", "B08"]


@pytest.mark.parametrize("kind", ["tar", "gztar", "zip"])
@pytest.mark.parametrize("files", [producers.espa, producers.earth_engine, producers.theia])
def test_an_archive_is_read_as_its_folder_is(planned, tmp_path, ground, kind, files):
    folder = producers.write(tmp_path / "files", files, ground, days=2)
    shutil.make_archive(tmp_path / "in/order", kind, folder)
    found = planned(tmp_path / "in", mask="qa", strict=True)
    assert_array_equal(found.bands, ground.bands[:2])
    assert_array_equal(found.classes, ground.classes[:2])
    assert len(list((tmp_path / "in").iterdir())) == 1


def test_earth_engines_download_is_dated_by_its_zip(planned, tmp_path, ground):
    for name, band in zip(NAMES, ground.bands[0], strict=True):
        scenes.write_raster(tmp_path / f"files/download.{name}.tif", band)
    shutil.make_archive(tmp_path / "in/S2_SR_2022-06-02", "zip", tmp_path / "files")
    assert_array_equal(planned(tmp_path / "in").bands, ground.bands[:1])


def test_envi_files_and_unknown_suffixes(planned, tmp_path, ground):
    scenes.write_raster(
        tmp_path / "in/S2_L2A_2022-06-02.dat", ground.bands[0], NAMES, driver="ENVI"
    )
    scenes.write_raster(tmp_path / "in/S2_L2A_2022-06-05.cog", ground.bands[1], NAMES)
    assert_array_equal(planned(tmp_path / "in").bands, ground.bands[:2])


@pytest.fixture
def cube(ground):
    """As odc-stac gives it."""
    layers = dict(zip(NAMES, ground.bands.swapaxes(0, 1), strict=True)) | {
        "SCL": ground.scl.astype("u1")
    }
    times = np.array(ground.days, "datetime64[ns]") + np.timedelta64(36_959_024_000_000, "ns")
    return xr.Dataset(
        {
            name: (("time", "y", "x"), values, {"grid_mapping": "spatial_ref"})
            for name, values in layers.items()
        },
        {"time": times, "y": Y, "x": X, "spatial_ref": ((), 0, CRS(scenes.UTM).to_cf())},
    )


def as_floats(cube):
    return cube.assign({name: (cube[name] / 1e4).assign_attrs(cube[name].attrs) for name in NAMES})


def packed(cube):
    cube = as_floats(cube)
    for name in NAMES:
        cube[name].encoding = {
            "dtype": "u2",
            "scale_factor": 1e-4,
            "add_offset": -0.1,
            "_FillValue": 0,
        }
    return cube


SHAPES = {
    "plain": lambda cube: cube,
    "floats": as_floats,
    "packed": packed,
    "south up": lambda cube: cube.sortby("y"),
    "transposed": lambda cube: cube.transpose("x", "y", "time"),
    "band axis": lambda cube: cube.to_array("band").transpose("time", ...).to_dataset(name="stack"),
    "other variables": lambda cube: cube.assign(
        B04_std=cube.B04 * 0 + 7, height=cube.B04[0].drop_vars("time")
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["nc", "zarr 2", "zarr 3"])
def test_a_cube_in_any_shape(planned, tmp_path, ground, cube, kind, shape):
    path, cube = tmp_path / f"cube.{kind.split()[0]}", SHAPES[shape](cube.isel(time=slice(3)))
    cube.to_netcdf(path) if kind == "nc" else cube.to_zarr(path, zarr_format=int(kind[-1]))
    found = planned(path, mask="qa", strict=True)
    assert found.plan.grid.transform(found.plan.window) == rasterio.transform.from_origin(
        *scenes.CORNER, 10, 10
    )
    assert [str(each.time) for each in found.plan.passes] == [
        f"{day} 10:15:59+00:00" for day in ground.days[:3]
    ]
    assert_array_equal(found.bands, ground.bands[:3])
    assert_array_equal(found.classes == 1, np.isin(ground.scl[:3], (8, 9)))


def test_one_netcdf_a_day_in_degrees(planned, tmp_path, ground, cube):
    cube = cube.drop_vars("spatial_ref").rename(y="lat", x="lon")
    cube = cube.assign_coords(lat=46 - np.arange(64) / 1e4, lon=11 + np.arange(64) / 1e4)
    for at in range(2):
        cube.isel(time=at).to_netcdf(
            tmp_path / f"scene{at}.nc", format="NETCDF3_64BIT" if at else "NETCDF4"
        )
    found = planned(tmp_path / "*.nc")
    assert (found.plan.grid.crs, found.plan.grid.origin) == (
        "EPSG:4326",
        pytest.approx((10.99995, 46.00005)),
    )
    assert_array_equal(found.bands, ground.bands[:2])


@pytest.mark.parametrize("kind", ["nc", "zarr 2", "zarr 3"])
def test_a_remote_cube_is_fetched_once_and_again_when_it_changes(run, web, cube, ground, kind):
    path = web.root / f"cube.{kind.split()[0]}"
    for more in (0, 5):
        own = cube.isel(time=slice(2))[["B04", "SCL"]]
        own["B04"] = (own.B04 + more).assign_attrs(own.B04.attrs)
        own.B04.encoding = {
            "zarr 2": {"chunks": (2, 32, 32)},
            "zarr 3": {"chunks": (1, 32, 32), "shards": (2, 64, 64)},
        }.get(kind, {})
        own.to_netcdf(path) if kind == "nc" else own.to_zarr(
            path, mode="w", zarr_format=int(kind[-1])
        )
        web.log.clear()
        result = run(f"{web.url}/{path.name}", mask="none", rule="max", chunk=40)
        assert_array_equal(result.image[0], ground.bands[:2, 0].max(axis=0) + more)
        chunks = [(each.path, each.headers.get("Range")) for each in web.fetched(r"B04/[c\d]")]
        assert len(chunks) == len(set(chunks)) and bool(chunks) == (kind != "nc")


@pytest.fixture
def eopf(web, ground):
    """ESA's product: bands at several sizes, and masks that are named as the bands are."""
    path = web.root / "S2A_MSIL2A_20220610T101041_N0400_R022_T32TPS_20220610T134103.zarr"
    root = zarr.open_group(path, mode="w", zarr_format=2)
    root.attrs["other_metadata"] = {"horizontal_CRS_code": scenes.UTM}

    def group(name, step, layers, **attrs):
        own = root.create_group(name)
        for axis, centres in (("x", X), ("y", Y)):
            own.create_array(
                axis,
                data=centres.reshape(-1, step).mean(axis=1),
                attributes={"_ARRAY_DIMENSIONS": [axis]},
            )
        for layer, values in layers.items():
            data = values[::step, ::step].copy()
            own.create_array(
                layer,
                data=data,
                chunks=(16, 16),
                fill_value=0,
                attributes={"_ARRAY_DIMENSIONS": ["y", "x"], **attrs},
            )

    bands = {
        name.lower(): (band + 1000).astype("u2")
        for name, band in zip(NAMES, ground.bands[2], strict=True)
    }
    for band in bands.values():
        band[:16, :16] = 0  # a chunk that is left out of the store
    for step in (1, 2):
        group(
            f"measurements/reflectance/r{step}0m", step, bands, scale_factor=1e-4, add_offset=-0.1
        )
    group("quality/mask/r10m", 1, dict.fromkeys(bands, producers.JUNK))
    group("conditions/mask/detector_footprint/r10m", 1, dict.fromkeys(bands, producers.JUNK))
    group("conditions/mask/l2a_classification/r20m", 2, {"scl": ground.scl[2].astype("u1")})
    zarr.consolidate_metadata(path)
    assets = {
        "SR_10m": {
            "href": f"{path.name}/measurements/reflectance/r10m",
            "bands": [{"name": name} for name in NAMES],
        },
        "SCL_20m": {"href": f"{path.name}/conditions/mask/l2a_classification/r20m/scl"},
        "product": {"href": path.name},
    }
    item = {
        "type": "Feature",
        "id": path.stem,
        "properties": {"datetime": "2022-06-10T10:10:41Z"},
        "assets": assets,
    }
    (web.root / "item.json").write_text(json.dumps(item))
    return path


@pytest.mark.parametrize("way", ["folder", "zip", "url", "item"])
def test_esas_zarr_product(planned, eopf, web, ground, tmp_path, way):
    source = {
        "folder": web.root,
        "url": f"{web.url}/{eopf.name}",
        "item": f"{web.url}/item.json",
    }.get(way)
    found = planned(
        source or shutil.make_archive(tmp_path / eopf.name, "zip", eopf), mask="qa", strict=True
    )
    right = ground.bands[2:3].copy()
    right[..., :16, :16] = NODATA
    assert_array_equal(found.bands, right)
    assert_array_equal(found.classes[0, ::2, ::2] == 1, np.isin(ground.scl[2, ::2, ::2], (8, 9)))


def test_a_chunk_that_is_refused_is_no_gap(planned, eopf, web):
    web.intercept = lambda request: Reply(403) if request.path.endswith("b08/3.3") else None
    with pytest.raises(SceneError, match="403"):
        _ = planned(f"{web.url}/item.json").bands


@pytest.mark.parametrize("codec", ["pickle", "base64"])
def test_only_known_codecs_are_run(planned, eopf, codec):
    path = eopf / "measurements/reflectance/r10m/b04/.zarray"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"compressor": {"id": codec}}))
    with pytest.raises(CloudfreeError, match=codec):
        planned(eopf)


def test_uneven_coordinates_are_refused(planned, tmp_path, cube):
    cube.isel(x=[0, 1, 2, 9]).to_netcdf(tmp_path / "cube.nc")
    with pytest.raises(CloudfreeError, match="unevenly spaced x"):
        planned(tmp_path / "cube.nc")


def test_two_tiles_of_one_moment_in_a_cube_are_one_pass(planned, tmp_path, cube, ground):
    one = cube[NAMES].isel(time=[0])
    xr.concat([one.where(one.x < X[30]), one.where(one.x >= X[30])], "time").to_netcdf(
        tmp_path / "S2_L2A.nc"
    )
    assert_array_equal(planned(tmp_path / "S2_L2A.nc").bands, ground.bands[:1])
