"""Our own decoder against GDAL, on files of two writers, whole and damaged."""

import struct
import tempfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cloudfree.errors import ReadError
from cloudfree.geo.grid import Window
from cloudfree.io.store import Store
from cloudfree.rasters import open_raster
from cloudfree.rasters.tiff import TiffRaster
from cloudfree.sensors.scene import Asset
from tests.support.scenes import write_raster

DTYPES = st.sampled_from(
    ["uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"]
)
SHAPES = st.tuples(st.integers(1, 3), st.integers(1, 70), st.integers(1, 70))
TILES = st.sampled_from([None, (16, 16), (32, 48), (32, 48)])
MOSTLY = st.sampled_from([True, True, True, False])


def pixels(shape, dtype):
    values = np.random.default_rng(0).integers(0, 256, (*shape, np.dtype(dtype).itemsize), "u1")
    return np.nan_to_num(values.view(dtype)[..., 0])


def ours(path):
    """The file's pixels, and whether we decoded them ourselves."""
    with open_raster(Asset(href=str(path)), Store(f"{path}-store")) as raster:
        whole = Window(0, 0, *raster.header.shape)
        blocks = list(raster.header.blocks_in(whole))
        bands = [raster.read(n + 1, whole, blocks) for n in range(len(raster.header.names))]
        return np.array(bands), isinstance(raster, TiffRaster)


def gdals(path):
    with rasterio.open(path) as raster:
        return raster.read()


@settings(max_examples=150)
@given(
    SHAPES,
    DTYPES,
    TILES,
    st.sampled_from(["none", "deflate", "zstd", "lzw"]),
    st.integers(1, 3),
    MOSTLY,
    MOSTLY,
    st.booleans(),
    st.booleans(),
)
def test_files_that_gdal_wrote(shape, dtype, tile, codec, predictor, planar, little, big, sparse):
    values = pixels(shape, dtype)
    values[:, :32] *= not sparse
    profile = {
        "tiled": bool(tile),
        "blockysize": (tile or [7])[0],
        "blockxsize": (tile or [16])[-1],
    }
    profile |= {"compress": codec, "predictor": min(predictor, 2 + (values.dtype.kind == "f"))}
    profile |= {
        "interleave": "band" if planar else "pixel",
        "endianness": "little" if little else "big",
    }
    with tempfile.TemporaryDirectory() as folder:
        path = write_raster(
            Path(folder, "a.tif"),
            values,
            bigtiff="yes" if big else "no",
            sparse_ok=sparse,
            **profile,
        )
        assert_array_equal(ours(path)[0], values)


@settings(max_examples=150)
@given(
    SHAPES,
    DTYPES,
    TILES,
    st.sampled_from([1, 8, 32946, 50000, 34926, 5]),
    st.booleans(),
    MOSTLY,
    MOSTLY,
    st.booleans(),
    st.sampled_from([(), ((274, 3, 1, 3),), ((266, 3, 1, 2),)]),
)
def test_files_that_tifffile_wrote(shape, dtype, tile, codec, predictor, planar, little, big, tags):
    values = pixels(shape, dtype)
    layout = {"planarconfig": "separate" if planar else "contig"} if len(values) > 1 else {}
    data = values[0] if not layout else values if planar else np.moveaxis(values, 0, -1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.tif")
        # tifffile keeps the tag for the order of bits to itself, so another's number is changed.
        extra = [(65000 if tag == 266 else tag, *rest) for tag, *rest in tags]
        tifffile.imwrite(
            path, data, tile=tile, compression=codec, predictor=predictor and codec != 1, bigtiff=big,
            byteorder="<" if little else ">", photometric="minisblack", extratags=extra, **layout,
        )  # fmt: skip
        path.write_bytes(
            path.read_bytes().replace(
                struct.pack("<HHI", 65000, 3, 1), struct.pack("<HHI", 266, 3, 1)
            )
        )
        try:
            expected = gdals(path)
        except rasterio.errors.RasterioIOError:
            with pytest.raises(ReadError):
                ours(path)
        else:
            assert_array_equal(ours(path)[0], expected)


@pytest.mark.parametrize("code", [8, 32946, 50000])
def test_the_usual_layouts_are_ours(tmp_path, code):
    values = pixels((1, 70, 70), "uint16")
    tifffile.imwrite(tmp_path / "a.tif", values[0], tile=(32, 32), compression=code, predictor=True)
    found, direct = ours(tmp_path / "a.tif")
    assert direct and (found == values).all()


@pytest.mark.parametrize("codec", ["none", "deflate", "zstd"])
def test_a_damaged_file_gives_gdals_pixels_or_a_clear_error(tmp_path, codec):
    values = np.arange(2 * 48 * 40, dtype="uint16").reshape(2, 48, 40) % 99
    sound = write_raster(tmp_path / "a.tif", values, compress=codec, interleave="band").read_bytes()
    random, outcomes = np.random.default_rng(0), set()
    for trial in range(250):
        raw = np.frombuffer(sound, "u1").copy()
        # Most of the damage goes to the directory and the table of blocks, which come first.
        places = random.integers(0, 300 if trial % 3 else raw.size, random.integers(1, 4))
        raw[places] = random.choice([0, 1, 2, 3, 8, 255, random.integers(256)], places.size)
        path = tmp_path / f"{trial}.tif"
        path.write_bytes(raw[: None if trial % 10 else random.integers(raw.size)])
        try:
            with open_raster(Asset(href=str(path)), Store(str(tmp_path / "store"))) as raster:
                if (
                    np.prod([*raster.header.shape, len(raster.header.names)]) > 1e6
                    or np.prod(raster.header.block) > 1e7
                ):
                    continue
            found, direct = ours(path)
        except ReadError as error:
            assert path.name in str(error)
            outcomes.add("error")
        else:
            assert not direct or np.array_equal(found, gdals(path), equal_nan=True), trial
            outcomes.add(direct)
    assert {"error", True} <= outcomes


def test_a_vast_header_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((64, 64), "u2"), tile=(256, 256), compression=8)
    for side, message in ((4_000_000, "limits are 2,000,000"), (1_000_000, "claims|damaged")):
        with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
            for tag in (256, 257):
                file.pages[0].tags[tag].overwrite(side, dtype=4)
        with pytest.raises(ReadError, match=message):
            open_raster(
                Asset(href=str(tmp_path / "a.tif"), version=str(side)),
                Store(str(tmp_path / "store")),
            )


@settings(max_examples=60)
@given(SHAPES, st.integers(7, 15), TILES, st.sampled_from(["none", "deflate", "zstd"]), MOSTLY)
def test_samples_of_fewer_bits(shape, bits, tile, codec, little):
    values = pixels(shape, "uint16") >> 16 - bits
    profile = {
        "tiled": bool(tile),
        "blockysize": (tile or [7])[0],
        "blockxsize": (tile or [16])[-1],
    }
    profile |= {"compress": codec, "endianness": "little" if little else "big", "predictor": 1}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.tif")
        own = values.astype("uint8" if bits <= 8 else "uint16")
        found, direct = ours(write_raster(path, own, nbits=bits, interleave="band", **profile))
    assert_array_equal(found, values)
    assert direct or not (tile and little and bits > 8 and tile[1] != shape[2])


def test_a_remote_file_that_is_refused_is_not_left_open(web, tmp_path, monkeypatch):
    tifffile.imwrite(path := web.root / "cut.tif", np.ones((512, 512), np.uint16), tile=(256, 256))
    path.write_bytes(path.read_bytes()[:-100])
    opened, open_ = [], rasterio.open
    monkeypatch.setattr(
        rasterio, "open", lambda *a, **k: opened.append(open_(*a, **k)) or opened[-1]
    )
    with pytest.raises(ReadError, match="truncated"):
        open_raster(Asset(href=f"{web.url}/cut.tif"), Store(str(tmp_path / "store")))
    assert [each.closed for each in opened] == [True]
