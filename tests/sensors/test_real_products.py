"""Real products of every kind, against reads that go through none of cloudfree's code."""

import json
import zipfile

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from pyproj import Transformer

from cloudfree.errors import CloudfreeError
from tests.support.results import NODATA, as_output, read, reduced
from tests.support.servers import cloudfree


def inside(product, ending):
    if product.is_dir():
        return str(next(product.rglob(f"*{ending}")))
    (name,) = (name for name in zipfile.ZipFile(product).namelist() if name.endswith(ending))
    return f"/vsizip/{product}/{name}"


def on_grid(path, profile, band=1):
    """The file's value under each pixel centre of the output, each projected exactly; 0 outside."""
    shape = profile["height"], profile["width"]
    x, y = rasterio.transform.xy(profile["transform"], *np.indices(shape))
    with rasterio.open(path) as raster:
        x, y = Transformer.from_crs(profile["crs"], raster.crs, always_xy=True).transform(x, y)
        rows, cols = rasterio.transform.rowcol(raster.transform, x, y)
        padded = np.pad(raster.read(band), 1)
    return (
        padded[np.clip(rows + 1, 0, len(padded) - 1), np.clip(cols + 1, 0, padded.shape[1] - 1)]
        .reshape(shape)
        .astype(int)
    )


@pytest.fixture(scope="module")
def safe(data):
    return lambda tile: next((data / "sentinel2/safe_products").glob(f"S2*{tile}*"))


@pytest.mark.parametrize(
    ("tile", "offset"), [("T56JMM", 0), ("T48LWP", 0), ("20240120", 1000), ("20240305", 1000)]
)
def test_l1c_products_from_the_command_line(safe, tmp_path, tile, offset):
    done = cloudfree(
        "composite",
        "--no-track",
        "--source",
        safe(tile),
        "--bands",
        "B4,B2,B8",
        "--mask",
        "none",
        "--out",
        tmp_path,
        "--json",
    )
    assert done.returncode == 0, done.stderr
    stored = np.stack(
        [
            read(
                inside(safe(tile), f"_{band}.jp2")
                if safe(tile).is_file()
                else next(safe(tile).rglob(f"IMG_DATA/*_{band}.jp2"))
            )[0]
            for band in ("B04", "B02", "B08")
        ]
    )
    expected = np.where((stored != 0).all(axis=0), stored.astype(int) - offset, NODATA)
    assert (expected != NODATA).any()
    assert_array_equal(read(json.loads(done.stdout)["products"][0]["image"]), expected)


def test_bands_of_10_20_and_60_metres_share_one_grid(run, safe):
    result = run(safe("T56JMM"), bands="B2,B11,B10", mask="none")
    stored = np.stack(
        [
            on_grid(inside(safe("T56JMM"), f"_{band}.jp2"), result.profile)
            for band in ("B02", "B11", "B10")
        ]
    )
    expected = np.where((stored != 0).all(axis=0), stored, NODATA)
    assert result.image.shape == (3, 439, 439)
    assert (result.image == expected).mean() > 0.995  # the middle row and column are ties


def test_l2a_with_scl_and_the_offset(run, safe):
    product = safe("T29UNU")
    result = run(product, bands="red,nir08,swir22", mask="scl")
    stored = np.stack(
        [read(inside(product, f"_{band}_60m.jp2"))[0] for band in ("B04", "B8A", "B12")]
    )
    clear = np.isin(read(inside(product, "SCL_60m.jp2"))[0], (4, 5, 6, 7)) & (stored != 0).all(
        axis=0
    )
    assert_array_equal(result.image, np.where(clear, stored.astype(int) - 1000, NODATA))


def test_qa60_from_msk_classi(run, safe):
    product = safe("T29UNU")
    opaque, cirrus, _ = read(inside(product, "MSK_CLASSI_B00.jp2"))
    expected = (opaque == 0) & (cirrus == 0) & (read(inside(product, "B04_60m.jp2"))[0] != 0)
    assert 0 < expected.mean() < 0.9
    assert_array_equal(run(product, bands="red", mask="qa60").count, expected)


def test_qa60_from_msk_clouds(run, safe, tmp_path):
    import pyogrio
    import shapely

    product = safe("T48LWP")
    with zipfile.ZipFile(product) as archive:
        gml = archive.extract(inside(product, "MSK_CLOUDS_B00.gml").split(".zip/")[1], tmp_path)
    clouds = shapely.union_all(shapely.make_valid(shapely.from_wkb(pyogrio.raw.read(gml)[2])))
    fine = {"bands": "red", "resolution": 60, "chunk": 2048}
    masked, whole = run(product, mask="qa", **fine), run(product, mask="none", **fine)
    x, y = rasterio.transform.xy(masked.profile["transform"], *np.indices(masked.count.shape))
    cloudy = shapely.contains_xy(clouds, x, y).reshape(masked.count.shape)
    assert 0.001 < cloudy.mean() < 0.99
    assert_array_equal(masked.count, whole.count * ~cloudy)


def test_a_product_without_pixels_is_named(run, data):
    with pytest.raises(CloudfreeError, match=r"T46RER.*holds no image files"):
        run(data / "sentinel2/safe_products/metadata_only")


def hdf(folder, *names):
    reader = pytest.importorskip("pyhdf.SD")
    file = reader.SD(str(next(folder.glob("*.hdf"))))
    return np.stack([file.select(name).get() for name in names])


def state_is_clear(state):
    state = state.astype(int)
    cloud = np.isin(state & 3, (1, 2)) | (state >> 10 & 1 == 1) | (state >> 8 & 3 >= 2)
    return (state != 65535) & ~cloud & (state >> 2 & 1 == 0)


def test_mod09ga_hdf4(run, data):
    folder = data / "modis/mod09ga-hdf4-antarctic"
    stored = hdf(folder, *(f"sur_refl_b0{number}_1" for number in (1, 4, 3, 2)))
    whole = run(folder, mask="none")
    assert_array_equal(whole.image, np.where((stored != -28672).all(axis=0), stored, NODATA))
    assert whole.count.sum() == 14_643
    assert whole.profile["bounds"] == pytest.approx(
        (-4447802.078667, -10007554.677, -3335851.559, -8895604.157333)
    )
    clear = state_is_clear(hdf(folder, "state_1km_1")[0]).repeat(2, 0).repeat(2, 1)
    assert_array_equal(run(folder, mask="qa").count, whole.count * clear)


def test_mod09a1_subset(run, data):
    folder = data / "modis/mod09a1-hdf4-subset"
    result = run(folder, mask="qa", bands="red,swir22")
    clear = state_is_clear(hdf(folder, "sur_refl_state_500m")[0])
    assert_array_equal(
        result.image, np.where(clear, hdf(folder, "sur_refl_b01", "sur_refl_b07"), NODATA)
    )
    assert result.profile["bounds"] == pytest.approx(
        (753346.477, 5098293.133, 783925.116, 5132114.961)
    )


def test_mod13a2_subset(run, data):
    folder = data / "modis/mod13a2-hdf4-subset"
    result = run(folder, mask="qa")
    assert result.count.sum() == 21880 + 18229  # good and marginal, by the data's own note
    assert_array_equal(
        result.image[:, result.count > 0], hdf(folder, "1 km 16 days NDVI")[:, result.count > 0]
    )


def test_mod09ga_as_geotiff_layers(run, data):
    days = sorted((data / "modis/mod09ga-pamplona-3day").glob("2021*"))
    result = run(days[0].parent, mask="qa", bands="red,nir")
    bands = np.stack(
        [
            [read(day / f"MODIS_Grid_500m_2D_sur_refl_b0{n}_1.tif")[0] for n in (1, 2)]
            for day in days
        ]
    )
    state = np.stack(
        [on_grid(day / "MODIS_Grid_1km_2D_state_1km_1.tif", result.profile) for day in days]
    )
    clear = state_is_clear(state)[:, None] & (bands != -28672).all(axis=1, keepdims=True)
    # The 1 km pixels are not twice the 500 m ones here, and the middle row and column are ties.
    differs = (result.image != reduced(np.nanmedian, np.where(clear, bands, np.nan))).any(axis=0)
    assert not np.delete(np.delete(differs, 19, axis=0), 28, axis=1).any()
    assert result["warnings"] == []


def test_mod13q1_as_stacks_of_dates(run, data):
    folder = data / "modis/mod13q1-mato-grosso-labelled"
    result = run(folder, mask="none", bands="red,mir,ndvi", start=2010, end=2010, rule="max")
    chosen = [day.startswith("2010") for day in (folder / "timeline").read_text().split()]
    stored = np.stack(
        [read(folder / f"{name}.tif")[chosen] for name in ("red", "mir", "ndvi")], axis=1
    )
    valid = (stored > -1).all(axis=1, keepdims=True)
    assert result["scenes"]["found"] == 23
    assert_array_equal(
        result.image, reduced(np.nanmax, np.where(valid, np.maximum(stored, -1) * 10000, np.nan))
    )


@pytest.mark.parametrize("path_row", ["005009", "008059"])
def test_landsat(run, data, path_row):
    folder = data / "landsat/c2l2-decimated-scenes"
    result = run(folder / f"*{path_row}*", mask="qa", bands="red,B5")
    stored = np.concatenate([read(next(folder.glob(f"*{path_row}*_SR_B{n}.TIF"))) for n in (4, 5)])
    clear = (read(next(folder.glob(f"*{path_row}*QA_PIXEL.TIF")))[0] & 0b11111 == 0) & (
        stored != 0
    ).all(axis=0)
    assert_array_equal(result.image, as_output(np.where(clear, stored * 0.275 - 2000, np.nan)))
    assert result["warnings"] == []


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3035"])
def test_another_crs_agrees_with_exact_projection_at_any_chunk(run, bolzano, crs):
    path = bolzano / "S2_L2A_2022-06-15.tif"
    result = run(path, mask="none", bands="red", crs=crs)
    expected = on_grid(path, result.profile, band=3)
    assert (result.image[0] == np.where(expected, expected, NODATA)).mean() > 0.999
    assert_array_equal(run(path, mask="none", bands="red", crs=crs, chunk=201).image, result.image)


def test_a_coarse_output_is_the_mean_of_its_pixels(run, bolzano):
    path = bolzano / "S2_L2A_2022-06-15.tif"
    red = np.ma.masked_equal(read(path)[2], 0).reshape(64, 8, 64, 8)
    assert_array_equal(
        run(path, mask="none", bands="red", resolution=80).image[0], np.rint(red.mean(axis=(1, 3)))
    )
