"""The map's tiles and files, against rasterio and pyproj."""

import http.client
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal
from pyproj import Transformer

import cloudfree
from cloudfree.errors import InputError
from cloudfree.ui.viewer.base_map import read_base_map
from tests.support import scenes
from tests.support.viewer import lonlat, viewing

GREY = {"bands": "red", "low": 0, "high": 0.3}


def under(file, lons, lats):
    """The first band's pixels at these places, masked where there is none."""
    x, y = Transformer.from_crs(4326, file.crs, always_xy=True).transform(lons, lats)
    x = x + 360 * (file.crs.is_geographic & (x < file.bounds.left))
    cols, rows = (np.floor(each).astype(int) for each in ~file.transform * (x, y))
    values = file.read(1, masked=True)[rows.clip(0, file.height - 1), cols.clip(0, file.width - 1)]
    outside = (rows < 0) | (cols < 0) | (rows >= file.height) | (cols >= file.width)
    return np.ma.masked_where(outside, values * file.scales[0])


def check_grey(tile, expected):
    """A pixel's edge may fall either side of a screen pixel's centre."""
    assert expected.count() > 2000
    is_same = abs(tile[..., 0] - 255 * np.ma.minimum(expected / 0.3, 1)) <= 1
    assert np.where(expected.mask, tile[..., 3] == 0, is_same & (tile[..., 3] > 0)).mean() > 0.98


@pytest.mark.parametrize(
    ("place", "options", "zoom"),
    [
        ((10.3, 46.9, "EPSG:32632"), {}, 16),
        ((10.3, 46.9, "EPSG:32632"), {"file_size": 64, "chunk": 32, "dtype": "float32"}, 16),
        ((180, -16.9, "EPSG:32701"), {}, 16),
        ((180, -16.9, "EPSG:32701"), {"crs": "EPSG:4326"}, 16),
        ((30, -86, "EPSG:3031"), {}, 15),
    ],
    ids=["utm", "parts", "antimeridian", "antimeridian in degrees", "polar"],
)
def test_a_tile_and_a_click_give_the_files_pixels(run, tmp_path, place, options, zoom):
    red, corner = scenes.noise(1, (96, 96)), scenes.corner_near(*place, 960)
    scenes.write_raster(tmp_path / "in/S2_L2A_2021-06-01.tif", red, ["red"], corner, crs=place[2])
    made = run(tmp_path / "in", mask="none", **options)
    with viewing(made["job"]["out"]) as viewer, rasterio.open(made.product["image"]) as file:
        for row, col in ((20, 12), (70, 85)):
            for layer in ("image", "pass"):
                tile, *places = viewer.tile(*lonlat(file, row, col), zoom, layer=layer, **GREY)
                check_grey(tile, under(file, *places))
            found = viewer.at(file, row, col, "pixel")
            assert (found["row"], found["col"]) == (row, col)
            assert found["values"]["red"] == pytest.approx(file.read(1)[row, col] * file.scales[0])


def test_from_afar_a_tile_comes_from_an_overview(run, tmp_path):
    squares = np.indices((1200, 1200)).sum(axis=0) % 2
    red = (np.where(squares, 400, 0) + np.arange(500, 2900, 2)).astype("uint16")
    scenes.write_raster(tmp_path / "in/S2_L2A_2021-06-01.tif", red, ["red"])
    made = run(tmp_path / "in", mask="none")
    with viewing(made["job"]["out"]) as viewer, rasterio.open(made.product["image"]) as file:
        for layer in ("image", "pass"):
            tile, lons, lats = viewer.tile(*lonlat(file, 600, 600), 11, layer=layer, **GREY)
            x, _ = Transformer.from_crs(4326, file.crs, always_xy=True).transform(lons, lats)
            means = (700 + (x - file.bounds.left) / 5) / 10_000
            check_grey(tile, np.ma.masked_where(under(file, lons, lats).mask, means))
        assert viewer.tile(*lonlat(file, 600, 600), 5, **GREY)[0][..., 3].any()
        assert not viewer.tile(-60, -20, 3, **GREY)[0].any(axis=(0, 1))[3]


def test_an_output_on_s3_is_shown_and_a_later_one_is_not_taken_for_it(run, s3, s3_server, tmp_path):
    catalog, reds = scenes.write_series(tmp_path / "in")

    def look(viewer, rule, **version):
        s3_server.files.get(f"{s3}/{rule}_2021-06.tif", str(tmp_path / "copy.tif"))
        with rasterio.open(tmp_path / "copy.tif") as file:
            tile, *places = viewer.tile(*lonlat(file, 30, 30), 16, **GREY, **version)
            check_grey(tile, under(file, *places))
            return viewer.at(file, 3, 4, "pixel")["values"]["red"]

    job = {"mask": "scl", "period": "month", "rule": "max", "out": s3}
    run(catalog, **job)
    with viewing(s3) as viewer:
        version = viewer.json("output")["version"]
        assert look(viewer, "max", v=version) == reds[:, 3, 4].max() / 10_000
        with ThreadPoolExecutor(8) as pool:
            tiles = pool.map(lambda _: viewer.tile(10.318, 46.944, 16)[0].tobytes(), range(32))
        assert len(set(tiles)) == 1
        run(catalog, **job, exclude="2021-06-02..2021-06-05")
        assert viewer.get("legend", v=version).status_code == 409
        assert look(viewer, "max") == reds[0, 3, 4] / 10_000


def test_each_layer_has_the_colours_of_its_legend(run, corner):
    made = run(corner, mask="scl", rule="latest", period="10d", fill="estimate")
    number = max(range(3), key=lambda n: made["products"][n]["assessment"]["estimated"])
    with viewing(made["job"]["out"]) as viewer:
        for layer in ("count", "provenance", "flags", "days", "error"):
            with rasterio.open(made["products"][number][layer]) as file:
                view = {"layer": layer, "product": number}
                keys = viewer.json("legend", **view)["keys"]
                values = file.read().max(axis=0) if layer == "error" else file.read(1)
                distinct = np.unique(values[values != file.nodata], return_index=False)
                assert len(distinct) > 1
                for value in distinct[[0, -1]]:
                    lon, lat = lonlat(file, *np.argwhere(values == value)[0])
                    tile, lons, lats = viewer.tile(lon, lat, 19, **view)
                    shown = tile[abs(lats[:, 0] - lat).argmin(), abs(lons[0] - lon).argmin()]
                    colour = [colour for least, colour, _ in keys if least <= value][-1]
                    assert f"#{bytes(shown).hex()}" == f"{colour}ff"


def test_an_index_is_worked_out_from_the_bands(run, corner):
    made = run(corner, mask="scl")
    red, nir = made.image[[0, 3]].astype(float)
    with viewing(made["job"]["out"]) as viewer:
        stretch = viewer.json("legend", bands="ndvi")["stretch"]
        assert "Did you mean" in viewer.get("legend", bands="ndiv").json()["error"]
        usual = viewer.json("legend", high=3000)["stretch"]
        assert (usual["lows"], usual["highs"]) == (made.product["stretch"]["lows"], [0.3] * 3)
        assert viewer.get("legend", low=0.3, high=0.1).status_code == 400
    expected = np.percentile((nir - red) / (nir + red), (1, 99))
    assert stretch["lows"] + stretch["highs"] == pytest.approx(expected, abs=1e-3)


def test_classes_are_shown_too(corner, tmp_path):
    own = {"store": tmp_path / "store", "out": tmp_path / "out"}
    summary = cloudfree.classify(source=corner, mask="scl", **own, track=False)
    with viewing(own["out"]) as viewer, rasterio.open(summary["classes"][1]["image"]) as file:
        row, col = np.argwhere(file.read(1) == 1)[0]
        assert viewer.at(file, row, col, "pixel", product=1)["layers"] == {"Classes": "cloud"}
        assert (
            viewer.at(file, row, col, "observations")["observations"][1]["fate"]
            == "masked as cloud"
        )
        tile, _, _ = viewer.tile(*lonlat(file, row, col), 22, layer="classes", product=1)
    assert_array_equal(tile[tile[..., 3] > 0].max(axis=0), 255)


def test_only_the_runs_own_files_are_served(run, tmp_path):
    made = run(scenes.write_series(tmp_path / "in")[0], mask="scl")
    out = Path(made["job"]["out"])
    for path in (out / "notes.txt", tmp_path / "beside.txt"):
        path.write_text("private")
    Path(made.product["quicklook"]).unlink()
    Path(made.product["quicklook"]).symlink_to(tmp_path / "beside.txt")
    names = ["notes.txt", "../beside.txt", "..%2Fbeside.txt", str(tmp_path / "beside.txt"), "%00"]
    names += [".cloudfree-files.json", Path(made.product["quicklook"]).name, "", "x" * 300]
    with viewing(out) as viewer:
        report = viewer.get("files/report.html")
        assert report.content == (out / "report.html").read_bytes()
        assert report.headers["Content-Security-Policy"].startswith("sandbox")
        for path in (*(f"/files/{name}" for name in names), "/static/__init__.py", "/runs"):
            # requests would tidy the dots away.
            connection = http.client.HTTPConnection(viewer.url.removeprefix("http://"))
            connection.request("GET", path)
            assert connection.getresponse().status == 404, path
            connection.close()
        Path(made.product["image"]).unlink()
        assert "Cannot read median_" in viewer.get("pixel", lon=10.318, lat=46.944).json()["error"]
    with pytest.raises(InputError, match="holds no finished run"):
        viewing(tmp_path / "in").__enter__()


@pytest.mark.parametrize(
    "text", ["openstreetmap", "http://a/{z}/{x}.png", "http://a;b/{z}/{x}/{y}"]
)
def test_a_wrong_base_map_is_named(text):
    with pytest.raises(InputError, match="--base-map"):
        read_base_map(text)
