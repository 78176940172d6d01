"""What makes an image open well in a GIS."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.io import MemoryFile

from cloudfree import InputError
from cloudfree.outputs.cog import Layout
from cloudfree.outputs.exporting import as_exported
from tests.support.results import NODATA, read


@pytest.mark.parametrize(
    ("options", "colours"),
    [
        ({"chunk": 32}, ["red", "green", "blue", "undefined"]),
        (
            {"bands": "nir,blue,green,red", "dtype": "float32"},
            ["undefined", "blue", "green", "red"],
        ),
        ({"bands": "blue,green,red", "file_size": 64}, ["blue", "green", "red"]),
    ],
)
def test_colours_and_statistics_are_tagged(run, corner, options, colours):
    made = run(corner, mask="scl", end="2022-06-07", **options)
    assert 0 < made["assessment"]["coverage"] < 1
    with rasterio.open(made.product["image"]) as raster:
        assert [each.name for each in raster.colorinterp] == colours
        for band, values in enumerate(raster.read(masked=True).astype(float), start=1):
            tags, names = (
                raster.tags(band),
                ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV", "VALID_PERCENT"),
            )
            expected = [
                values.min(),
                values.max(),
                values.mean(),
                values.std(),
                100 * values.count() / values.size,
            ]
            assert_allclose(
                [float(tags[f"STATISTICS_{name}"]) for name in names], expected, rtol=1e-7
            )


def test_visual_is_an_8_bit_cog_and_a_file_name_as_out_is_warned_of(run, planned, corner, tmp_path):
    job = {"mask": "scl", "end": "2022-06-07", "bands": "blue,green,red", "out": tmp_path / "x.tif"}
    assert "visual" not in run(corner, **job).product
    made = run(corner, **job, visual=True)
    with rasterio.open(made.product["visual"]) as raster:
        assert (raster.dtypes, raster.nodata) == (("uint8",) * 3, 0)
        assert [each.name for each in raster.colorinterp] == ["red", "green", "blue"]
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    image = made.image[::-1]
    expected = np.rint(255 * (image / 3200).clip(0, 1) ** (1 / 1.4)).clip(1) * (image != NODATA)
    assert abs(read(made.product["visual"]) - expected).max() <= 1
    assert_array_equal(read(made.product["visual"]) == 0, image == NODATA)
    assert Path(made.product["image"]).parent == tmp_path / "x.tif"
    assert "x.tif becomes a folder" in made["warnings"][0]
    with pytest.raises(InputError, match="--visual needs red, green and blue"):
        planned(corner, bands="ndvi", visual=True)


@pytest.mark.parametrize("nodata", [0, -1, 0.5])
def test_a_real_value_that_equals_nodata_is_no_gap(nodata):
    steps = np.array([[[nodata * 10_000, -32768]]], "int16")
    values = as_exported(steps, ["ndvi"], Layout(["ndvi"], "float32", nodata))
    with (
        MemoryFile() as file,
        file.open("GTiff", 2, 1, 1, dtype="float32", nodata=nodata) as raster,
    ):
        raster.write(values)
        assert raster.read_masks(1).tolist() == [[255, 0]]
    assert values[0, 0, 0] == pytest.approx(nodata, abs=2e-6)
