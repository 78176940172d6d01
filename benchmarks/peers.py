"""The same composites by other tools: ``python -m benchmarks.peers NAME CATALOG OUT THREADS``."""

import dataclasses
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pystac
import rasterio

BANDS = ["blue", "green", "red", "nir"]
NODATA = -32768


def _observations(items: list[pystac.Item], **chunks: int) -> tuple[Any, Any]:
    """odc-stac's lazy uint16 bands, and where SCL has them clear."""
    import odc.stac

    odc.stac.configure_rio(cloud_defaults=True)
    scenes = odc.stac.load(items, bands=[*BANDS, "scl"], chunks={"x": 1024, "y": 1024} | chunks)
    return scenes[BANDS], scenes.scl.isin([4, 5, 6, 7]) & (scenes[BANDS].to_array() > 0).all(
        "variable"
    )


def _as_floats(items: list[pystac.Item]) -> Any:
    bands, clear = _observations(items)
    return bands.to_array("band").where(clear)


def odc_median(items: list[pystac.Item]) -> np.ndarray:
    """Tuned: each chunk holds every pass, and is sorted as integers."""
    import xarray

    def middle(band: np.ndarray, clear: np.ndarray) -> np.ndarray:
        ranked, count = np.sort(np.where(clear, band, np.uint16(0xFFFF))), clear.sum(axis=-1)
        ends = np.stack([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
        found = np.take_along_axis(ranked, ends, axis=-1).sum(axis=-1, dtype=np.float32) / 2
        return np.where(count, found, np.float32(np.nan))

    medians = xarray.apply_ufunc(
        middle,
        *_observations(items, time=-1),
        input_core_dims=[["time"]] * 2,
        dask="parallelized",
        output_dtypes=[np.float32],
    )
    return medians.to_array().values


def odc_greenest(items: list[pystac.Item]) -> np.ndarray:
    """Every band from the pass with the highest NDVI."""
    import xarray

    clear = _as_floats(items)
    red, nir = (clear.sel(band=name, drop=True) for name in ("red", "nir"))
    best = ((nir - red) / (nir + red)).fillna(-2).argmax("time")
    places = xarray.DataArray(np.arange(clear.sizes["time"]), dims="time")
    return clear.where(places == best).max("time").transpose("band", "y", "x").values


def odc_geomedian(items: list[pystac.Item]) -> np.ndarray:
    """geomad's kernel on each block, at cloudfree's default tolerance, without the deviations."""
    import geomad
    import xarray

    def block(values: np.ndarray) -> Any:
        reflectance = np.ascontiguousarray(values) / np.float32(10_000)
        return geomad.nangeomedian_pcm(reflectance, eps=1e-6, num_threads=1) * 10_000

    reduced = xarray.apply_ufunc(
        block,
        _as_floats(items).chunk(band=-1, time=-1),
        input_core_dims=[["band", "time"]],
        output_core_dims=[["band"]],
        dask="parallelized",
        output_dtypes=["float32"],
    )
    return reduced.transpose("band", "y", "x").values


def s2mosaic_median(items: list[pystac.Item]) -> np.ndarray:
    """S2Mosaic with SCL, of which it keeps other classes, so its pixels are not quite the same.

    It can only search live providers, so its search is made to answer with these items. Its neural
    mask is not installed, since SCL is its fastest.
    """
    sys.modules["omnicloudmask"] = absent = ModuleType("omnicloudmask")
    vars(absent)["predict_from_array"] = None
    import s2mosaic
    from s2mosaic import sources, stac_bounds

    with rasterio.open(items[0].assets["red"].href) as red:
        place = {"bounds": tuple(red.bounds), "input_crs": red.crs.to_epsg()}
        block = red.block_shapes[0][0]
    bands = ["B02", "B03", "B04", "B08"]
    sources._SOURCES[sources.SOURCE_MPC] = dataclasses.replace(
        sources.MPC,
        stac_url="http://127.0.0.1:9",
        sign=str,
        band_assets=dict(zip([*bands, "SCL"], [*BANDS, "scl"], strict=True)),
        asset_block_sizes={},
        default_block_size=block,
    )
    shares = ("nodata_pixel", "high_proba_clouds", "cloud_shadow")
    for item in items:
        item.properties |= {f"s2:{name}_percentage": 0 for name in shares}
        item.properties |= {"s2:mgrs_tile": "35KPA", "sat:relative_orbit": 1}
    stac_bounds._search_for_items_by_geometry = lambda **query: pystac.ItemCollection(items)
    image, _ = s2mosaic.mosaic(
        **place,
        output_crs=place["input_crs"],
        snap_to_source_grid=True,
        start_year=2015,
        duration_years=20,
        bands=bands,
        mosaic_method="median",
        cloud_mask="SCL",
    )
    return np.where(image > 0, image, np.float32(np.nan))


PEERS: dict[str, Callable[[list[pystac.Item]], np.ndarray]] = {
    "odc-stac": odc_median,
    "S2Mosaic": s2mosaic_median,
    "greenest": odc_greenest,
    "geomedian": odc_geomedian,
}


def main(name: str, catalog: str, out: str, threads: str) -> None:
    """Make float32 (band, rows, columns) with NaN for gaps, and write it as an int16 COG."""
    import dask.config

    items = list(pystac.Catalog.from_file(catalog).get_items(recursive=True))
    for item in items:
        item.make_asset_hrefs_absolute()
    with dask.config.set(scheduler="threads", num_workers=int(threads)):
        image = np.nan_to_num(np.rint(PEERS[name](items)), nan=NODATA).astype(np.int16)
    with rasterio.open(items[0].assets["red"].href) as red:
        grid = {
            "crs": red.crs,
            "transform": red.transform,
            "width": red.width,
            "height": red.height,
        }
    packing = {"compress": "DEFLATE", "level": 1, "predictor": 2, "num_threads": "ALL_CPUS"}
    with rasterio.open(
        out,
        "w",
        driver="COG",
        count=len(image),
        dtype=image.dtype,
        nodata=NODATA,
        **grid,
        **packing,
    ) as cog:
        cog.write(image)


if __name__ == "__main__":
    main(*sys.argv[1:])
