"""A file that is replaced after it was checked and masked must not be read under the old mask."""

import numpy as np
import pytest
import xarray as xr

from cloudfree.errors import CloudfreeError
from tests.support import scenes
from tests.support.scenes import flat, write_raster


@pytest.mark.parametrize("side", [200, 40])
def test_a_file_on_disk(load, tmp_path, side):
    def write(day, red, scl, shape=(200, 200)):
        path = tmp_path / f"in/S2_L2A_2021-06-0{day}.tif"
        return write_raster(path, [flat(red, shape), flat(scl, shape)], ["B04", "SCL"])

    write(1, 500, 4), write(2, 500, 4)
    passes = load(tmp_path / "in", mask="scl", bands="red")
    passes.red[0].compute()
    write(2, 8000, 9, (side, side))
    (tmp_path / "in/S2_L2A_2021-06-01.tif.aux.xml").write_text("<PAMDataset/>")  # as QGIS does
    with pytest.raises(CloudfreeError, match=r"06-02\.tif has changed"):
        passes.red[1].compute()
    assert float(passes.red[0].max()) == pytest.approx(0.05)


def test_a_file_on_a_server(load, web):
    for day in (1, 2):
        scenes.write_item(web.root, f"2021-06-0{day}", {"red": scenes.noise(day, (512, 512))})
    scenes.write_catalog(web.root)
    passes = load(f"{web.url}/catalog.json", mask="none", bands="red")
    scenes.write_item(web.root, "2021-06-02", {"red": scenes.noise(9, (512, 512), 5000, 8000)})
    with pytest.raises(CloudfreeError, match=r"red\.tif has changed"):
        passes.red[1].compute()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("remote", [False, True])
def test_one_chunk_of_a_zarr_store(load, web, remote):
    where = {"time": np.array(["2021-06-01"], "M8[ns]"), "lat": 46 - np.arange(64) / 1e4}
    where |= {"lon": 11 + np.arange(64) / 1e4}
    cube, path = xr.Dataset({"red": (tuple(where), [flat(500)])}, where), web.root / "cube.zarr"
    cube.to_zarr(path)
    source = f"{web.url}/cube.zarr" if remote else path
    before = load(source, mask="none")
    assert float(before.red.max()) == pytest.approx(0.05)
    (cube + 200).drop_vars(where).to_zarr(path, region={"time": slice(0, 1)})
    assert float(load(source, mask="none").red.max()) == pytest.approx(0.07)
    if not remote:
        with pytest.raises(CloudfreeError, match="has changed"):
            before.red.compute()
