"""Our packing of COGs, against GDAL's own COG driver."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_array_equal
from rasterio._env import del_gdal_config

from cloudfree.errors import StoreError
from cloudfree.geo.crs import equal_area
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.folder import Folder
from cloudfree.outputs import cog, packing
from cloudfree.outputs.cog import Layout, write_cog

LAYOUTS = [
    Layout(
        ["red", "green", "blue", "bt31"],
        "int16",
        -32768,
        [1e-4] * 3 + [0.02],
        tags={"NOTE": "<&> é"},
    ),
    Layout(["emad", "smad", "bcmad"], "float32", np.nan),
    Layout(["ndvi"], "float32", -9999),
    Layout(["count"], "uint16", None, averaged=False),
    Layout(["date", "scene"], "int32", 0, averaged=False),
    Layout(["class"], "uint8", 255, averaged=False, colours={0: "#102030", 1: "#ffffff"}),
]


def described(path):
    with rasterio.open(path) as raster:
        structure = raster.tags(ns="IMAGE_STRUCTURE")
        return repr(
            (
                dict(raster.profile),
                raster.tags(),
                [structure["LAYOUT"], structure["COMPRESSION"], structure.get("PREDICTOR", "1")],
                (raster.descriptions, raster.scales, raster.colorinterp, raster.overviews(1)),
                raster.colormap(1) if raster.dtypes[0] == "uint8" else None,
            )
        )


@pytest.mark.parametrize(
    ("shape", "big"), [((1100, 1301), False), ((1100, 1301), True), ((3, 5), False)]
)
@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda each: each.names[0])
def test_a_cog_is_what_gdal_would_write(request, tmp_path, monkeypatch, layout, shape, big):
    def both(draft, *more, **options):
        predictor = "YES" if layout.averaged else "NO"
        rasterio.shutil.copy(draft, theirs, driver="COG", compress="DEFLATE", predictor=predictor)
        packing.pack(draft, *more, **options)

    ours, theirs, image = tmp_path / "ours.tif", tmp_path / "theirs.tif", Window(0, 0, *shape)
    monkeypatch.setattr(cog, "pack", both)
    monkeypatch.setattr(packing, "_CLASSIC_BYTES", 0 if big else 2**31)
    for name, value in (
        ("COMPRESS_OVERVIEW", "LZW"),
        ("USE_RRD", "YES"),
    ):
        monkeypatch.setenv(name, value)
        # On leaving an Env, rasterio sets the variable's value as GDAL's own, for all later tests.
        request.addfinalizer(partial(del_gdal_config, name))
    values = np.random.default_rng(0).integers(-(2**31), 2**31, (len(layout.names), *shape))
    values = values.astype(layout.dtype)
    parts = image.squares(600)
    if len(parts) > 1:  # leaves whole tiles unwritten
        values[:, *parts.pop(0).within(image)] = layout.nodata or 0
    grid = Grid(crs=equal_area(30, -19), origin=(100, 200), pixel=(10, 10))
    write_cog(ours, grid, image, layout, ((each, values[:, *each.within(image)]) for each in parts))

    assert described(ours) == described(theirs)
    assert ours.read_bytes()[2] == (43 if big else 42)
    firsts = []
    for level in [None, *range(2 * (len(parts) > 1))]:
        chosen = {} if level is None else {"overview_level": level}
        with (
            rasterio.open(ours, **chosen) as one,
            rasterio.open(theirs, **chosen) as other,
        ):
            assert_array_equal(one.read(), values if level is None else other.read())
            firsts.append(int(one.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", bidx=1)))
            assert int(one.get_tag_item("IFD_OFFSET", "TIFF", bidx=1)) < 2000
    assert firsts == sorted(firsts, reverse=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ours.tif", "theirs.tif"]


def test_a_write_that_fails_only_as_the_file_closes_is_an_error(tmp_path):
    code = """
import resource, sys
from pathlib import Path
import numpy as np
from cloudfree.geo.grid import Grid, Window
from cloudfree.outputs.cog import Layout, write_cog

resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
grid, image = Grid(crs="EPSG:32632", origin=(0, 0), pixel=(10, 10)), Window(0, 0, 500, 500)
chunks = ((each, np.ones((1, *each.shape), "int16")) for each in image.squares(300))
write_cog(Path(sys.argv[1]), grid, image, Layout(["red"], "int16", -32768), chunks)
"""
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "out.tif"], capture_output=True)
    assert b"File too large" in done.stderr.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_a_disk_that_fills_at_any_point_is_called_full(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", tmp_path]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    grid, image = Grid(crs="EPSG:32632", origin=(0, 0), pixel=(10, 10)), Window(0, 0, 600, 600)
    values = np.random.default_rng(0).integers(0, 9000, (1, 600, 600), "int16")
    try:
        for free in (0, 4096, *range(60_000, 3_000_000, 300_000)):
            (tmp_path / "ballast").write_bytes(bytes(2**22 - free))
            with (
                pytest.raises(StoreError, match=r"the disk is full \(No space"),
                Folder(str(tmp_path), "output folder").staged("red.tif") as path,
            ):
                write_cog(path, grid, image, Layout(["red"], "int16", -32768), [(image, values)])
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
