"""MODIS swaths: decoding, geolocation, calibration, gridding and downloading."""

import numpy as np
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod, Proj, Transformer
from scipy import ndimage

from cloudfree.errors import CloudfreeError
from cloudfree.geo.grid import Grid, Window
from cloudfree.io import providers
from cloudfree.io.store import Store
from cloudfree.rasters import Reader, geolocation, open_raster, read_header, remote_files
from cloudfree.rasters.swath import nearest_pixels
from cloudfree.sensors import modis
from cloudfree.sources import meets
from cloudfree.sources.modis import local_part
from tests.support.granules import header, two_scans, write, write_granule
from tests.support.results import NODATA, read
from tests.support.web import Reply

pyhdf = pytest.importorskip("pyhdf.SD")
CLOUDY, CLEAR_LAND = 0b11111001, 0b11111111


@pytest.fixture
def store(tmp_path):
    return Store(str(tmp_path / "store"))


def in_swath(path, layer, store):
    with open_raster(local_part(path).assets[layer], store) as raster:
        return raster.read(1, Window(0, 0, *raster.header.shape), [])


def real(data, time):
    return next((data / "modis/myd35-hdf4-costa-rica").glob(f"*.{time}.*.hdf"))


@pytest.mark.parametrize(("time", "rows", "cloud"), [("1910", 2030, 0.904), ("0645", 2040, 0.79)])
def test_the_real_cloud_masks_decode(data, store, time, rows, cloud):
    classes = modis.MOD35.classes[in_swath(real(data, time), "mod35", store)]
    assert classes.shape == (rows, 1354)
    assert (classes == 1).mean() == pytest.approx(cloud, abs=0.0005 if time == "1910" else 0.005)


def test_mod35_bits():
    codes = [0, CLOUDY, 0b11111011, 0b11111101, CLEAR_LAND, 0b11011111, 0b00111111]
    assert modis.MOD35.classes[codes].tolist() == [255, 1, 2, 0, 0, 4, 5]


@pytest.mark.parametrize("columns", [270, 271])
@pytest.mark.parametrize("turn", [0, -40])  # the second lies across the antimeridian
def test_tie_points_give_the_real_positions(data, columns, turn):
    lon, lat = two_scans(data)
    lon = (lon + turn + 180) % 360 - 180
    points = geolocation.positions(*(each[2::5, 2::5][:, :columns] for each in (lon, lat)))
    metres = Geod(ellps="WGS84").inv(lon, lat, *geolocation.to_degrees(points))[2]
    assert metres.max() < 30


def test_gridding_takes_the_nearest_pixel_where_scans_overlap(data):
    lon, lat = two_scans(data)
    random = np.random.default_rng(0)
    rows, cols = random.integers(2, 18, 60), random.integers(1, 60, 60)
    x, y = (each[rows, cols] + random.uniform(-0.008, 0.008, 60) for each in (lon, lat))
    sphere, shape = Geod(a=6371e3, f=0), lon[:, :80].shape
    expected = []
    for at in zip(x, y, strict=True):
        metres = sphere.inv(lon[:, :80], lat[:, :80], *(np.full(shape, v) for v in at))[2]
        expected.append(np.ravel_multi_index(np.unravel_index(metres.argmin(), shape), lon.shape))
    points = geolocation.positions(lon, lat)
    assert_array_equal(nearest_pixels(points, geolocation.to_sphere(x, y)), expected)
    # A pixel's length beyond the first row is off the swath.
    assert (nearest_pixels(points, 2.0 * points[0] - points[1]) == -1).all()


@pytest.mark.parametrize("time", ["1910", "0645"])
def test_a_real_swath_grids_without_holes_at_any_chunk_size(data, store, time):
    scene = local_part(real(data, time))
    extent = read_header(scene.assets["mod35"], store).extent
    reader = Reader(Grid.of(extent), store)
    middle = extent.shape[0] // 2
    strip = Window(middle - 100, 0, middle + 100, extent.shape[1])
    codes = reader.quality([scene], "mod35", strip)
    seen = codes != 65535
    assert_array_equal(seen, ndimage.binary_fill_holes(seen))
    assert 2300 < seen.sum(axis=1).mean() < 2450  # the swath is 2330 km wide, and tilted
    part = Window(middle - 37, 150, middle + 20, 411)
    assert_array_equal(reader.quality([scene], "mod35", part), codes[part.within(strip)])


@pytest.mark.parametrize("centre", [(179, 60), (0, 86), (100, -83)])
def test_a_swath_over_a_pole_or_the_antimeridian_is_found_and_whole(data, store, tmp_path, centre):
    file = pyhdf.SD(str(real(data, "1910")))
    lon, lat = file.select("Longitude").get()[150:250], file.select("Latitude").get()[150:250]
    here, there = (f"+proj=aeqd +lon_0={x} +lat_0={y} +R=6371007" for x, y in ((-86, 8), centre))
    lon, lat = np.float32(Proj(there)(*Proj(here)(lon, lat), inverse=True))
    layers = {"Longitude": lon, "Latitude": lat, "Cloud_Mask": np.ones((1, 500, 1354), "int8")}
    scene = local_part(write(tmp_path / "MOD35_L2.A2024100.1030.061.hdf", layers))
    area = shapely.from_wkt(scene.footprint)
    assert all(
        meets(area, shapely.Point(at)) for at in zip(lon.flat[::67], lat.flat[::67], strict=True)
    )
    extent = read_header(scene.assets["mod35"], store).extent
    row, col = (side // 2 for side in extent.shape)
    across = Window(row - 50, col - 500, row + 50, col + 500)
    assert (Reader(Grid.of(extent), store).quality([scene], "mod35", across) == 1).all()


def test_classify_needs_only_the_mod35_file(data, classify, tmp_path):
    classes = classify(real(data, "1910"), bbox=(-88, 7, -82, 12))[0]
    file = pyhdf.SD(str(real(data, "1910")))
    lon, lat = file.select("Longitude").get(), file.select("Latitude").get()
    byte = file.select("Cloud_Mask").get()[0, 2::5, 2:1348:5].view("uint8")
    near = (abs(lon + 85) < 2.9) & (abs(lat - 9.5) < 2.4)
    with rasterio.open(next((tmp_path / "classes").glob("*.tif"))) as raster:
        x, y = Transformer.from_crs(4326, raster.crs, always_xy=True).transform(
            lon[near], lat[near]
        )
        found = classes[rasterio.transform.rowcol(raster.transform, x, y)]
    cloudy = byte[near] >> 1 & 3 == 0
    assert min((found[cloudy] == 1).mean(), (found[~cloudy] != 1).mean()) > 0.97


def test_calibration_meets_the_check_values(data, tmp_path, store):
    emissive = header(data, "EV_1KM_Emissive")
    counts = {
        band: round(radiance / emissive["radiance_scales"][at] + emissive["radiance_offsets"][at])
        for band, at, radiance in (("20", 0, 0.45524), ("31", 10, 8.75526))
    }
    path = write_granule(tmp_path, data, counts | {"4": 10_000, "26": 7000, "19": 9000})
    assert_allclose(in_swath(path, "bt20", store) * 0.02, 298.37, atol=0.015)
    assert_allclose(in_swath(path, "bt31", store) * 0.02, 294.08, atol=0.015)
    # The header's scale for band 4 is 3.196096e-5, and the cosine of 60 degrees is a half.
    assert (in_swath(path, "green", store) == 6392).all()
    assert (in_swath(path, "sun_elevation", store) == 3000).all()
    own = header(data, "EV_1KM_RefSB")
    for layer, at, count in (("nir09", 13, 9000), ("cirrus", 14, 7000)):
        expected = 2e4 * own["reflectance_scales"][at] * (count - own["reflectance_offsets"][at])
        assert_allclose(in_swath(path, layer, store), expected, atol=0.51)


def test_faults_night_and_dead_detectors_are_no_data(data, tmp_path, store):
    counts, doubt = np.full((20, 1354), 5000), np.zeros((20, 1354))
    counts[3, :6], doubt[4, 0] = [65535, 65534, 65533, 65531, 65528, 32768], 15
    path = write_granule(tmp_path, data, {"1": counts, "20": 100}, uncertain={"1": doubt})
    assert_array_equal(in_swath(path, "red", store) == NODATA, (counts != 5000) | (doubt > 0))
    assert (in_swath(path, "bt20", store) == NODATA).all()  # under the offset, radiance is negative
    night = write_granule(tmp_path, data, {}, "A2024100.2200", zenith=95)
    assert (in_swath(night, "red", store) == NODATA).all()
    assert (in_swath(night, "bt31", store) != NODATA).all()
    aqua = write_granule(tmp_path, data, {}, satellite="MYD")
    # Detectors 13 to 16, 19 and 20 are dead in pairs, and each pair is one row of a scan.
    empty = (in_swath(aqua, "swir16", store) == NODATA).all(axis=1)
    assert np.flatnonzero(empty).tolist() == [6, 7, 9, 16, 17, 19]
    assert (in_swath(aqua, "swir22", store) != NODATA).all()


MIDDLE = {"bbox": (-142, -36.5, -139, -34)}


def test_swaths_composite_under_mod35_with_true_units(data, run, tmp_path):
    west = np.indices((20, 1354))[1] < 677
    for day, count, cloudy in ((100, 10_000, west), (101, 20_000, ~west)):
        mask = np.where(cloudy, CLOUDY, CLEAR_LAND)
        counts = {"4": np.where(cloudy, 30_000, count), "31": 15_489}
        write_granule(tmp_path / "in", data, counts, f"A2024{day}.1030", mask=mask, mod03=True)
    options = {"bands": "B4,B31", "mask": "qa", **MIDDLE}
    result = run(tmp_path / "in", **options)
    assert result.values() == {(6392, 14704), (12784, 14704)}
    assert (result.count.max(), result["scenes"]["used"]) == (1, 2)
    with rasterio.open(result.product["image"]) as image:
        assert image.scales == (0.0001, 0.02)
    assert_array_equal(run(tmp_path / "in", chunk=100, **options).image, result.image)
    floats = run(tmp_path / "in", dtype="float32", **options).image
    assert_allclose(floats[1][result.count > 0], 294.08, atol=0.001)
    again = run(result.product["image"], bands="green,bt31", mask="none", sensor="modis-l1b")
    assert again.values() == result.values()


def test_aqua_is_masked_without_band_6(data, run, tmp_path):
    forest = {"1": 400, "3": 700, "4": 900, "6": 2000, "7": 900, "26": 330}
    path = write_granule(tmp_path / "in", data, forest, satellite="MYD", mask=CLEAR_LAND)
    whole, striped = run(path, **MIDDLE), run(path, bands="B6", mask="none", **MIDDLE)
    assert striped.count.sum() / whole.count.sum() == pytest.approx(0.7, abs=0.03)
    assert "Dead detectors" in striped["warnings"][0]


def test_geolocation_of_another_size_is_refused(data, run, tmp_path):
    path = write_granule(tmp_path / "in", data, {})
    lon, lat = (each[:10] for each in two_scans(data))
    layers = {"Longitude": lon, "Latitude": lat, "SolarZenith": np.zeros(lon.shape, "int16")}
    write(path.with_name(path.name.replace("021KM", "03")), layers)
    with pytest.raises(CloudfreeError, match=r"has \(20, 1354\) pixels, but MOD03"):
        run(path, mask="none", **MIDDLE)


def test_earthdata_fetches_a_granules_three_files_once(data, run, web, monkeypatch):
    mask = np.where(np.indices((20, 1354))[1] < 677, CLOUDY, CLEAR_LAND)
    local = write_granule(web.root, data, {"4": 10_000}, mask=mask, mod03=True)
    for name, value in {
        "HTTP_PROXY": web.url,
        "CLOUDFREE_HOME": str(web.root.parent / "home"),
        "CLOUDFREE_EARTHDATA_URL": f"{web.url}/stac/LPCLOUD",
        "EARTHDATA_TOKEN": "my-token",
    }.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(providers.Earthdata, "scheme", "http")
    monkeypatch.setattr(remote_files, "DOWNLOAD_STEP", 500_000)
    items = [
        {
            "type": "Feature",
            "id": f"LAADS:{number}",
            "collection": f"{path.name.split('.')[0]}_6.1",
            "geometry": None,
            "properties": {"datetime": "2024-04-09T10:30:00Z"},
            "assets": {
                "s3": {"href": f"s3://prod-lads/{path.name}"},
                "data": {"href": f"http://data.laadsdaac.earthdatacloud.nasa.gov/{path.name}"},
            },
        }
        for number, path in enumerate(sorted(web.root.glob("*.hdf")))
    ]
    broken = True

    def nasa(request):
        if request.path == "/stac/LAADS":
            link = {"rel": "search", "href": f"{web.url}/stac/LAADS/search", "method": "POST"}
            root = {"type": "Catalog", "id": "LAADS", "description": "-", "stac_version": "1.0.0"}
            return Reply(body=root | {"links": [link | {"type": "application/geo+json"}]})
        if request.path == "/stac/LAADS/search":
            found = [each for each in items if each["collection"] in request.body["collections"]]
            return Reply(body={"type": "FeatureCollection", "features": found, "links": []})
        if request.headers.get("Authorization") != "Bearer my-token":
            return Reply(401)
        return Reply(404) if broken and request.range[0] >= 1_000_000 else None

    web.intercept = nasa
    options = {"bands": "green", "mask": "qa", "start": "2024-04-09", "end": "2024-04-09", **MIDDLE}
    with pytest.raises(CloudfreeError, match="404"):
        run("earthdata", sensor="modis-l1b", **options)
    broken = False
    result = run("earthdata", sensor="modis-l1b", **options)
    assert result.values() == {(6392,)}
    assert_array_equal(result.image, read(run(local, **options).product["image"]))
    for path in web.root.glob("*.hdf"):
        sent = sum(each.sent for each in web.fetched(path.name) if each.range[1] > 40_000)
        assert sent == path.stat().st_size
