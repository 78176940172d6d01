"""The same composites by odc-stac: ``python -m benchmarks.peers RULE CATALOG OUT THREADS``."""

import sys
from typing import Any

import dask
import numpy as np
import odc.stac
import pystac
import xarray as xr
from odc.geo.cog import write_cog

BANDS = ["blue", "green", "red", "nir"]


def median(clear: xr.DataArray) -> xr.DataArray:
    """Each band's median over time."""
    return clear.median("time")


def greenest(clear: xr.DataArray) -> xr.DataArray:
    """Every band from the pass with the highest NDVI."""
    red, nir = (clear.sel(band=name, drop=True) for name in ("red", "nir"))
    best = ((nir - red) / (nir + red)).fillna(-2).argmax("time")
    return clear.where(xr.DataArray(np.arange(clear.sizes["time"]), dims="time") == best).max(
        "time"
    )


def geomedian(clear: xr.DataArray) -> xr.DataArray:
    """geomad's kernel on each block, at cloudfree's default tolerance, without the deviations."""
    import geomad

    def block(values: np.ndarray) -> Any:
        reflectance = np.ascontiguousarray(values) / np.float32(10_000)
        return geomad.nangeomedian_pcm(reflectance, eps=1e-6, num_threads=1) * 10_000

    return xr.apply_ufunc(
        block,
        clear.chunk(band=-1, time=-1),
        input_core_dims=[["band", "time"]],
        output_core_dims=[["band"]],
        dask="parallelized",
        output_dtypes=["float32"],
    )


def main(rule: str, catalog: str, out: str, threads: str) -> None:
    """Load, mask by SCL, reduce, and write an int16 COG."""
    odc.stac.configure_rio(cloud_defaults=True)
    items = list(pystac.Catalog.from_file(catalog).get_items(recursive=True))
    scenes = odc.stac.load(items, bands=[*BANDS, "scl"], chunks={"x": 1024, "y": 1024})
    bands = scenes[BANDS].to_array("band")
    clear = bands.where(scenes.scl.isin([4, 5, 6, 7]) & (bands > 0).all("band"))
    reduced = {"median": median, "greenest": greenest, "geomedian": geomedian}[rule](clear)
    with dask.config.set(scheduler="threads", num_workers=int(threads)):
        image = reduced.round().fillna(-32768).astype("int16").transpose("band", "y", "x").compute()
    write_cog(image.odc.assign_crs(scenes.odc.crs), out, nodata=-32768, overwrite=True, zlevel=1)


if __name__ == "__main__":
    main(*sys.argv[1:])
