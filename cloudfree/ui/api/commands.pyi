"""Made by `make format` from cloudfree/jobs. Edit the options there."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from os import PathLike
from typing import Any, Literal, Protocol, TypeAlias

import xarray

from cloudfree.jobs.files import JobLike
from cloudfree.ui.api.summary import Summary

class Geometry(Protocol):
    @property
    def __geo_interface__(self) -> Any: ...

Path: TypeAlias = str | PathLike[str]

def composite(
    job: JobLike = None,
    /,
    *,
    source: Path | Iterable[Any] | None = None,
    sensor: str | None = None,
    collection: str | Sequence[str] | None = None,
    bbox: Iterable[float] | Mapping[str, float] | str | None = None,
    region: Path | Geometry | Sequence[Geometry] | Mapping[str, Any] | None = None,
    start: date | str | int | None = None,
    end: date | str | int | None = None,
    max_cloud: float | None = None,
    exclude: str | date | Iterable[Any] | None = None,
    query: str | Sequence[str] | Mapping[str, Any] | None = None,
    like: Path | None = None,
    tile: str | None = None,
    crs: object | None = None,
    resolution: float | None = None,
    band_order: str | Sequence[str] | None = None,
    scale: float | None = None,
    offset: float | None = None,
    qa_codes: Literal[
        "landsat-c2", "landsat-c1", "landsat-bqa", "hls", "cfmask", "python-fmask", "maja", "force"
    ]
    | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    requester_pays: bool | None = None,
    strict: bool | None = None,
    chunk: int | None = None,
    memory: str | None = None,
    max_size: float | None = None,
    out: Path | None = None,
    store: Path | None = None,
    store_limit: str | None = None,
    max_wait: str | None = None,
    mask: Path | Sequence[Path] | None = None,
    combine: Literal["any", "all", "majority"] | None = None,
    threshold: float | None = None,
    history: int | None = None,
    scl_keep: str | Sequence[int] | None = None,
    buffer: float | None = None,
    specks: float | None = None,
    project_shadows: float | None = None,
    mask_resolution: float | None = None,
    l1c_source: Path | None = None,
    recipe: str | None = None,
    bands: str | Sequence[str | Mapping[str, str]] | Mapping[str, str] | None = None,
    rule: str | Sequence[str] | None = None,
    compare: bool | None = None,
    period: str | None = None,
    look_back: int | None = None,
    season: str | Sequence[str] | None = None,
    index: Literal["observations", "composite"] | None = None,
    water: bool | None = None,
    fill: Literal["none", "estimate", "nearest", "least-cloudy"] | None = None,
    fill_days: int | None = None,
    enough: int | None = None,
    one_a_day: bool | None = None,
    target_date: date | str | int | None = None,
    tolerance: float | None = None,
    labels: Path | None = None,
    label_field: str | None = None,
    model: str | Sequence[str] | None = None,
    train: Mapping[str, Any] | None = None,
    stack: bool | None = None,
    visual: bool | None = None,
    stretch: str | Sequence[float] | None = None,
    resampling: Literal["nearest", "bilinear"] | None = None,
    dtype: Literal["int16", "float32"] | None = None,
    nodata: float | None = None,
    file_size: int | None = None,
    dask: str | None = None,
    dry_run: bool | None = None,
    track: bool = True,
) -> Summary:
    """Make a composite, and return the summary that is also saved as ``summary.json``.

    ``job`` is a ``Job``, a mapping or the path of a job file, and the keywords override it:
    ``composite(source="scenes/", bands=["red", "nir"], rule="p40")``. Raises ``InputError`` for a
    wrong job, and ``CloudfreeError`` for a run that failed.

    Args:
        source: A provider (planetary-computer, earth-search, cdse, earthdata), a STAC API URL, a
            static STAC file, a folder, a glob or a product file. A job file may list several, and
            Python also takes pystac items. Default: planetary-computer.
        sensor: The scenes' sensor, such as sentinel2-l2a, landsat-l2 or mod09ga. Inferred when the
            files say.
        collection: Collections to search, in place of the sensor's usual ones.
        bbox: West, south, east and north, in degrees.
        region: A GeoJSON, GeoPackage, Shapefile, KML or WKT file, or GeoJSON or WKT text.
        start: The first day, included (UTC).
        end: The last day, included (UTC).
        max_cloud (%): Leave out scenes with more cloud than this.
        exclude: Days (2024-06-03, 2024-07, 2024-08-01..2024-08-09) and scene ids to leave out. An
            id may have a *.
        query: Conditions on STAC properties, such as 'view:sun_elevation>30' or
            'platform=sentinel-2a'.
        like: A raster whose exact grid the output gets.
        tile: A Sentinel-2 or MODIS tile, such as 32TPS or h18v04, as the output's grid.
        crs: The output's CRS, such as EPSG:32633. By default the scenes' own.
        resolution: The output's pixel size in metres; with a geographic CRS, under 1 means degrees.
        band_order: The bands of plain files that do not name them; - skips one.
        scale: Reflectance for one stored unit, such as 0.0001.
        offset: Added to stored values: -1000 (DN), -0.1 (reflectance) or 0.
        qa_codes: What a quality layer's codes mean, where its pixels cannot tell.
        date_order: How to read a date such as 01-02-2024 in a file name.
        requester_pays: Read requester-pays buckets, at your AWS account's cost.
        strict: Fail, in place of skipping, when a scene is faulty.
        chunk (pixels): The side of the squares that are composited at a time. By default sized to
            fit.
        memory: The most memory to use, such as 2GB or 800MB. Default: 4GB.
        max_size: Refuse a job over this many gigapixels (pixels x passes). Default: 10000.
        out: A folder or an s3:// URL. Default: out.
        store: A folder or s3:// URL for intermediates. By default a user cache folder.
        store_limit: The most that the store may hold, such as 20GB. By default a third of the free
            disk, up to 50GB, and no limit on S3.
        max_wait: How long to wait for a host that is throttling or down. Default: 30m.
        mask: auto, none, qa, scl, qa60, qa60-b10, cldprb, cloud-score, temporal, s2cloudless,
            csmask, trained, your own, a model file (FILE#book for a codebook's), or a folder of
            class rasters. Several are combined; a|b means b if a cannot be used. Default: auto.
        combine: Reject a pixel when any, all or a majority of the masks do. Default: any.
        threshold (%): Reject above this chance of cloud: for auto (50), cloud-score (30), cldprb
            (40) and s2cloudless (50).
        history (days): How far outside a period auto and the verdict look. By default 32, but 16
            for PlanetScope, 8 for mod09ga and mod09a1, and 2 for modis-l1b. 0 is the period alone.
        scl_keep: The classes that --mask scl keeps. Default: 4,5,6,7.
        buffer (m): Grow the mask by this much. 0 turns all clean-up off.
        specks (m): Drop masked patches narrower than this, before the buffer.
        project_shadows (m): Also reject dark ground up to this far down-sun of a cloud.
        mask_resolution (m): The pixel size for s2cloudless (160) and csmask (30).
        l1c_source: Where s2cloudless finds the L1C twins of L2A scenes. By default --source.
        recipe: A ready-made method as a preset, which the other options override.
        bands: Common or native names, indices such as ndvi or ndmi, and formulas such as
            'gndvi=(nir-green)/(nir+green)'. By default red, green, blue, nir.
        rule: median, pNN, mean, min, max, std, geomedian, greenest, max-rnb, med-nir, medoid,
            nearest-median, best-pixel, first, latest, least-cloudy, smooth for a fit through time,
            or your own. Each gives a product. auto picks the best. Default: median.
        compare: Try each mask with each rule on a sample, and build the best pair.
        period: all, month, quarter, year, 16d (MOD13's calendar), or a number of days such as 10d.
            Default: all.
        look_back (days): In place of dates: the last whole period before the run's scheduled time,
            and any in this many days.
        season: Such as summer=06-01..08-31. Each pools its years, unless the period is year.
        index: Reduce an index over the observations, or take it from the composite. Default:
            observations.
        water: Use the unmasked P20 wherever its SWIR 2 is under 0.03.
        fill: How to fill gaps: estimate them from other dates and similar pixels, or take the
            nearest clear date outside the period, or the least cloudy observation in it. Default:
            none.
        fill_days: How far outside the period estimate, nearest and smooth look. Default: 60.
        enough: Read only the clearest passes from all over the period, until each pixel has this
            many clear observations. By default all are read.
        one_a_day: Of a day's clear observations, keep only the latest.
        target_date: For best-pixel and smooth. By default the period's middle.
        tolerance: The geomedian stops at a step this small, in reflectance. Default: 1e-06.
        labels: For --mask trained: a file of labels, or a mask such as qa60. Default: qa.
        label_field: The labels' attribute that holds the class.
        model: For --mask trained. The best is used. Default: forest.
        train: For --mask trained, in a job file.
        stack: Also write all periods into one file.
        visual: Also write an 8-bit image in true colour.
        stretch: The values that pictures show darkest and brightest, such as 0 0.3. By default from
            the data, the same for all periods.
        resampling: nearest or bilinear, for bands on another grid. With nearest, a coarser pixel is
            a mean. Default: nearest.
        dtype: int16 or float32. Default: int16.
        nodata: For float32, in place of NaN.
        file_size (pixels): A longer image is written in parts, with a VRT. Default: 16384.
        dask: A scheduler's address, or local. By default threads are used.
        dry_run: List the passes and the cost, and make no image.
        track: With False, run without Prefect: no server, and the same files.
    """

def search(
    job: JobLike = None,
    /,
    *,
    source: Path | Iterable[Any] | None = None,
    sensor: str | None = None,
    collection: str | Sequence[str] | None = None,
    bbox: Iterable[float] | Mapping[str, float] | str | None = None,
    region: Path | Geometry | Sequence[Geometry] | Mapping[str, Any] | None = None,
    start: date | str | int | None = None,
    end: date | str | int | None = None,
    max_cloud: float | None = None,
    exclude: str | date | Iterable[Any] | None = None,
    query: str | Sequence[str] | Mapping[str, Any] | None = None,
    like: Path | None = None,
    tile: str | None = None,
    crs: object | None = None,
    resolution: float | None = None,
    band_order: str | Sequence[str] | None = None,
    scale: float | None = None,
    offset: float | None = None,
    qa_codes: Literal[
        "landsat-c2", "landsat-c1", "landsat-bqa", "hls", "cfmask", "python-fmask", "maja", "force"
    ]
    | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    requester_pays: bool | None = None,
    strict: bool | None = None,
    chunk: int | None = None,
    memory: str | None = None,
    max_size: float | None = None,
    out: Path | None = None,
    store: Path | None = None,
    store_limit: str | None = None,
    max_wait: str | None = None,
    mask: Path | Sequence[Path] | None = None,
    combine: Literal["any", "all", "majority"] | None = None,
    threshold: float | None = None,
    history: int | None = None,
    scl_keep: str | Sequence[int] | None = None,
    buffer: float | None = None,
    specks: float | None = None,
    project_shadows: float | None = None,
    mask_resolution: float | None = None,
    l1c_source: Path | None = None,
    recipe: str | None = None,
    bands: str | Sequence[str | Mapping[str, str]] | Mapping[str, str] | None = None,
    rule: str | Sequence[str] | None = None,
    compare: bool | None = None,
    period: str | None = None,
    look_back: int | None = None,
    season: str | Sequence[str] | None = None,
    index: Literal["observations", "composite"] | None = None,
    water: bool | None = None,
    fill: Literal["none", "estimate", "nearest", "least-cloudy"] | None = None,
    fill_days: int | None = None,
    enough: int | None = None,
    one_a_day: bool | None = None,
    target_date: date | str | int | None = None,
    tolerance: float | None = None,
    labels: Path | None = None,
    label_field: str | None = None,
    model: str | Sequence[str] | None = None,
    train: Mapping[str, Any] | None = None,
    stack: bool | None = None,
    visual: bool | None = None,
    stretch: str | Sequence[float] | None = None,
    resampling: Literal["nearest", "bilinear"] | None = None,
    dtype: Literal["int16", "float32"] | None = None,
    nodata: float | None = None,
    file_size: int | None = None,
    dask: str | None = None,
    dry_run: bool | None = None,
) -> Summary:
    """List a job's passes, their cloud cover and the download that they would need.

    Args:
        source: A provider (planetary-computer, earth-search, cdse, earthdata), a STAC API URL, a
            static STAC file, a folder, a glob or a product file. A job file may list several, and
            Python also takes pystac items. Default: planetary-computer.
        sensor: The scenes' sensor, such as sentinel2-l2a, landsat-l2 or mod09ga. Inferred when the
            files say.
        collection: Collections to search, in place of the sensor's usual ones.
        bbox: West, south, east and north, in degrees.
        region: A GeoJSON, GeoPackage, Shapefile, KML or WKT file, or GeoJSON or WKT text.
        start: The first day, included (UTC).
        end: The last day, included (UTC).
        max_cloud (%): Leave out scenes with more cloud than this.
        exclude: Days (2024-06-03, 2024-07, 2024-08-01..2024-08-09) and scene ids to leave out. An
            id may have a *.
        query: Conditions on STAC properties, such as 'view:sun_elevation>30' or
            'platform=sentinel-2a'.
        like: A raster whose exact grid the output gets.
        tile: A Sentinel-2 or MODIS tile, such as 32TPS or h18v04, as the output's grid.
        crs: The output's CRS, such as EPSG:32633. By default the scenes' own.
        resolution: The output's pixel size in metres; with a geographic CRS, under 1 means degrees.
        band_order: The bands of plain files that do not name them; - skips one.
        scale: Reflectance for one stored unit, such as 0.0001.
        offset: Added to stored values: -1000 (DN), -0.1 (reflectance) or 0.
        qa_codes: What a quality layer's codes mean, where its pixels cannot tell.
        date_order: How to read a date such as 01-02-2024 in a file name.
        requester_pays: Read requester-pays buckets, at your AWS account's cost.
        strict: Fail, in place of skipping, when a scene is faulty.
        chunk (pixels): The side of the squares that are composited at a time. By default sized to
            fit.
        memory: The most memory to use, such as 2GB or 800MB. Default: 4GB.
        max_size: Refuse a job over this many gigapixels (pixels x passes). Default: 10000.
        out: A folder or an s3:// URL. Default: out.
        store: A folder or s3:// URL for intermediates. By default a user cache folder.
        store_limit: The most that the store may hold, such as 20GB. By default a third of the free
            disk, up to 50GB, and no limit on S3.
        max_wait: How long to wait for a host that is throttling or down. Default: 30m.
        mask: auto, none, qa, scl, qa60, qa60-b10, cldprb, cloud-score, temporal, s2cloudless,
            csmask, trained, your own, a model file (FILE#book for a codebook's), or a folder of
            class rasters. Several are combined; a|b means b if a cannot be used. Default: auto.
        combine: Reject a pixel when any, all or a majority of the masks do. Default: any.
        threshold (%): Reject above this chance of cloud: for auto (50), cloud-score (30), cldprb
            (40) and s2cloudless (50).
        history (days): How far outside a period auto and the verdict look. By default 32, but 16
            for PlanetScope, 8 for mod09ga and mod09a1, and 2 for modis-l1b. 0 is the period alone.
        scl_keep: The classes that --mask scl keeps. Default: 4,5,6,7.
        buffer (m): Grow the mask by this much. 0 turns all clean-up off.
        specks (m): Drop masked patches narrower than this, before the buffer.
        project_shadows (m): Also reject dark ground up to this far down-sun of a cloud.
        mask_resolution (m): The pixel size for s2cloudless (160) and csmask (30).
        l1c_source: Where s2cloudless finds the L1C twins of L2A scenes. By default --source.
        recipe: A ready-made method as a preset, which the other options override.
        bands: Common or native names, indices such as ndvi or ndmi, and formulas such as
            'gndvi=(nir-green)/(nir+green)'. By default red, green, blue, nir.
        rule: median, pNN, mean, min, max, std, geomedian, greenest, max-rnb, med-nir, medoid,
            nearest-median, best-pixel, first, latest, least-cloudy, smooth for a fit through time,
            or your own. Each gives a product. auto picks the best. Default: median.
        compare: Try each mask with each rule on a sample, and build the best pair.
        period: all, month, quarter, year, 16d (MOD13's calendar), or a number of days such as 10d.
            Default: all.
        look_back (days): In place of dates: the last whole period before the run's scheduled time,
            and any in this many days.
        season: Such as summer=06-01..08-31. Each pools its years, unless the period is year.
        index: Reduce an index over the observations, or take it from the composite. Default:
            observations.
        water: Use the unmasked P20 wherever its SWIR 2 is under 0.03.
        fill: How to fill gaps: estimate them from other dates and similar pixels, or take the
            nearest clear date outside the period, or the least cloudy observation in it. Default:
            none.
        fill_days: How far outside the period estimate, nearest and smooth look. Default: 60.
        enough: Read only the clearest passes from all over the period, until each pixel has this
            many clear observations. By default all are read.
        one_a_day: Of a day's clear observations, keep only the latest.
        target_date: For best-pixel and smooth. By default the period's middle.
        tolerance: The geomedian stops at a step this small, in reflectance. Default: 1e-06.
        labels: For --mask trained: a file of labels, or a mask such as qa60. Default: qa.
        label_field: The labels' attribute that holds the class.
        model: For --mask trained. The best is used. Default: forest.
        train: For --mask trained, in a job file.
        stack: Also write all periods into one file.
        visual: Also write an 8-bit image in true colour.
        stretch: The values that pictures show darkest and brightest, such as 0 0.3. By default from
            the data, the same for all periods.
        resampling: nearest or bilinear, for bands on another grid. With nearest, a coarser pixel is
            a mean. Default: nearest.
        dtype: int16 or float32. Default: int16.
        nodata: For float32, in place of NaN.
        file_size (pixels): A longer image is written in parts, with a VRT. Default: 16384.
        dask: A scheduler's address, or local. By default threads are used.
        dry_run: List the passes and the cost, and make no image.
    """

def load(
    job: JobLike = None,
    /,
    *,
    source: Path | Iterable[Any] | None = None,
    sensor: str | None = None,
    collection: str | Sequence[str] | None = None,
    bbox: Iterable[float] | Mapping[str, float] | str | None = None,
    region: Path | Geometry | Sequence[Geometry] | Mapping[str, Any] | None = None,
    start: date | str | int | None = None,
    end: date | str | int | None = None,
    max_cloud: float | None = None,
    exclude: str | date | Iterable[Any] | None = None,
    query: str | Sequence[str] | Mapping[str, Any] | None = None,
    like: Path | None = None,
    tile: str | None = None,
    crs: object | None = None,
    resolution: float | None = None,
    band_order: str | Sequence[str] | None = None,
    scale: float | None = None,
    offset: float | None = None,
    qa_codes: Literal[
        "landsat-c2", "landsat-c1", "landsat-bqa", "hls", "cfmask", "python-fmask", "maja", "force"
    ]
    | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    requester_pays: bool | None = None,
    strict: bool | None = None,
    chunk: int | None = None,
    memory: str | None = None,
    max_size: float | None = None,
    out: Path | None = None,
    store: Path | None = None,
    store_limit: str | None = None,
    max_wait: str | None = None,
    mask: Path | Sequence[Path] | None = None,
    combine: Literal["any", "all", "majority"] | None = None,
    threshold: float | None = None,
    history: int | None = None,
    scl_keep: str | Sequence[int] | None = None,
    buffer: float | None = None,
    specks: float | None = None,
    project_shadows: float | None = None,
    mask_resolution: float | None = None,
    l1c_source: Path | None = None,
    recipe: str | None = None,
    bands: str | Sequence[str | Mapping[str, str]] | Mapping[str, str] | None = None,
    rule: str | Sequence[str] | None = None,
    compare: bool | None = None,
    period: str | None = None,
    look_back: int | None = None,
    season: str | Sequence[str] | None = None,
    index: Literal["observations", "composite"] | None = None,
    water: bool | None = None,
    fill: Literal["none", "estimate", "nearest", "least-cloudy"] | None = None,
    fill_days: int | None = None,
    enough: int | None = None,
    one_a_day: bool | None = None,
    target_date: date | str | int | None = None,
    tolerance: float | None = None,
    labels: Path | None = None,
    label_field: str | None = None,
    model: str | Sequence[str] | None = None,
    train: Mapping[str, Any] | None = None,
    stack: bool | None = None,
    visual: bool | None = None,
    stretch: str | Sequence[float] | None = None,
    resampling: Literal["nearest", "bilinear"] | None = None,
    dtype: Literal["int16", "float32"] | None = None,
    nodata: float | None = None,
    file_size: int | None = None,
    dask: str | None = None,
    dry_run: bool | None = None,
) -> xarray.Dataset:
    """The masked observations that ``composite`` would reduce, as a lazy Dataset.

    It has one float32 variable a band over (time, y, x), in reflectance, with NaN where a pixel is
    not clear. Pixels are masked and read when they are computed, through the job's store.

    Args:
        source: A provider (planetary-computer, earth-search, cdse, earthdata), a STAC API URL, a
            static STAC file, a folder, a glob or a product file. A job file may list several, and
            Python also takes pystac items. Default: planetary-computer.
        sensor: The scenes' sensor, such as sentinel2-l2a, landsat-l2 or mod09ga. Inferred when the
            files say.
        collection: Collections to search, in place of the sensor's usual ones.
        bbox: West, south, east and north, in degrees.
        region: A GeoJSON, GeoPackage, Shapefile, KML or WKT file, or GeoJSON or WKT text.
        start: The first day, included (UTC).
        end: The last day, included (UTC).
        max_cloud (%): Leave out scenes with more cloud than this.
        exclude: Days (2024-06-03, 2024-07, 2024-08-01..2024-08-09) and scene ids to leave out. An
            id may have a *.
        query: Conditions on STAC properties, such as 'view:sun_elevation>30' or
            'platform=sentinel-2a'.
        like: A raster whose exact grid the output gets.
        tile: A Sentinel-2 or MODIS tile, such as 32TPS or h18v04, as the output's grid.
        crs: The output's CRS, such as EPSG:32633. By default the scenes' own.
        resolution: The output's pixel size in metres; with a geographic CRS, under 1 means degrees.
        band_order: The bands of plain files that do not name them; - skips one.
        scale: Reflectance for one stored unit, such as 0.0001.
        offset: Added to stored values: -1000 (DN), -0.1 (reflectance) or 0.
        qa_codes: What a quality layer's codes mean, where its pixels cannot tell.
        date_order: How to read a date such as 01-02-2024 in a file name.
        requester_pays: Read requester-pays buckets, at your AWS account's cost.
        strict: Fail, in place of skipping, when a scene is faulty.
        chunk (pixels): The side of the squares that are composited at a time. By default sized to
            fit.
        memory: The most memory to use, such as 2GB or 800MB. Default: 4GB.
        max_size: Refuse a job over this many gigapixels (pixels x passes). Default: 10000.
        out: A folder or an s3:// URL. Default: out.
        store: A folder or s3:// URL for intermediates. By default a user cache folder.
        store_limit: The most that the store may hold, such as 20GB. By default a third of the free
            disk, up to 50GB, and no limit on S3.
        max_wait: How long to wait for a host that is throttling or down. Default: 30m.
        mask: auto, none, qa, scl, qa60, qa60-b10, cldprb, cloud-score, temporal, s2cloudless,
            csmask, trained, your own, a model file (FILE#book for a codebook's), or a folder of
            class rasters. Several are combined; a|b means b if a cannot be used. Default: auto.
        combine: Reject a pixel when any, all or a majority of the masks do. Default: any.
        threshold (%): Reject above this chance of cloud: for auto (50), cloud-score (30), cldprb
            (40) and s2cloudless (50).
        history (days): How far outside a period auto and the verdict look. By default 32, but 16
            for PlanetScope, 8 for mod09ga and mod09a1, and 2 for modis-l1b. 0 is the period alone.
        scl_keep: The classes that --mask scl keeps. Default: 4,5,6,7.
        buffer (m): Grow the mask by this much. 0 turns all clean-up off.
        specks (m): Drop masked patches narrower than this, before the buffer.
        project_shadows (m): Also reject dark ground up to this far down-sun of a cloud.
        mask_resolution (m): The pixel size for s2cloudless (160) and csmask (30).
        l1c_source: Where s2cloudless finds the L1C twins of L2A scenes. By default --source.
        recipe: A ready-made method as a preset, which the other options override.
        bands: Common or native names, indices such as ndvi or ndmi, and formulas such as
            'gndvi=(nir-green)/(nir+green)'. By default red, green, blue, nir.
        rule: median, pNN, mean, min, max, std, geomedian, greenest, max-rnb, med-nir, medoid,
            nearest-median, best-pixel, first, latest, least-cloudy, smooth for a fit through time,
            or your own. Each gives a product. auto picks the best. Default: median.
        compare: Try each mask with each rule on a sample, and build the best pair.
        period: all, month, quarter, year, 16d (MOD13's calendar), or a number of days such as 10d.
            Default: all.
        look_back (days): In place of dates: the last whole period before the run's scheduled time,
            and any in this many days.
        season: Such as summer=06-01..08-31. Each pools its years, unless the period is year.
        index: Reduce an index over the observations, or take it from the composite. Default:
            observations.
        water: Use the unmasked P20 wherever its SWIR 2 is under 0.03.
        fill: How to fill gaps: estimate them from other dates and similar pixels, or take the
            nearest clear date outside the period, or the least cloudy observation in it. Default:
            none.
        fill_days: How far outside the period estimate, nearest and smooth look. Default: 60.
        enough: Read only the clearest passes from all over the period, until each pixel has this
            many clear observations. By default all are read.
        one_a_day: Of a day's clear observations, keep only the latest.
        target_date: For best-pixel and smooth. By default the period's middle.
        tolerance: The geomedian stops at a step this small, in reflectance. Default: 1e-06.
        labels: For --mask trained: a file of labels, or a mask such as qa60. Default: qa.
        label_field: The labels' attribute that holds the class.
        model: For --mask trained. The best is used. Default: forest.
        train: For --mask trained, in a job file.
        stack: Also write all periods into one file.
        visual: Also write an 8-bit image in true colour.
        stretch: The values that pictures show darkest and brightest, such as 0 0.3. By default from
            the data, the same for all periods.
        resampling: nearest or bilinear, for bands on another grid. With nearest, a coarser pixel is
            a mean. Default: nearest.
        dtype: int16 or float32. Default: int16.
        nodata: For float32, in place of NaN.
        file_size (pixels): A longer image is written in parts, with a VRT. Default: 16384.
        dask: A scheduler's address, or local. By default threads are used.
        dry_run: List the passes and the cost, and make no image.
    """

def classify(
    job: JobLike = None,
    /,
    *,
    source: Path | Iterable[Any] | None = None,
    sensor: str | None = None,
    collection: str | Sequence[str] | None = None,
    bbox: Iterable[float] | Mapping[str, float] | str | None = None,
    region: Path | Geometry | Sequence[Geometry] | Mapping[str, Any] | None = None,
    start: date | str | int | None = None,
    end: date | str | int | None = None,
    max_cloud: float | None = None,
    exclude: str | date | Iterable[Any] | None = None,
    query: str | Sequence[str] | Mapping[str, Any] | None = None,
    like: Path | None = None,
    tile: str | None = None,
    crs: object | None = None,
    resolution: float | None = None,
    band_order: str | Sequence[str] | None = None,
    scale: float | None = None,
    offset: float | None = None,
    qa_codes: Literal[
        "landsat-c2", "landsat-c1", "landsat-bqa", "hls", "cfmask", "python-fmask", "maja", "force"
    ]
    | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    requester_pays: bool | None = None,
    strict: bool | None = None,
    chunk: int | None = None,
    memory: str | None = None,
    max_size: float | None = None,
    out: Path | None = None,
    store: Path | None = None,
    store_limit: str | None = None,
    max_wait: str | None = None,
    mask: Path | Sequence[Path] | None = None,
    combine: Literal["any", "all", "majority"] | None = None,
    threshold: float | None = None,
    history: int | None = None,
    scl_keep: str | Sequence[int] | None = None,
    buffer: float | None = None,
    specks: float | None = None,
    project_shadows: float | None = None,
    mask_resolution: float | None = None,
    l1c_source: Path | None = None,
    probability: bool | None = None,
    track: bool = True,
) -> Summary:
    """Write one class raster a pass.

    Args:
        source: A provider (planetary-computer, earth-search, cdse, earthdata), a STAC API URL, a
            static STAC file, a folder, a glob or a product file. A job file may list several, and
            Python also takes pystac items. Default: planetary-computer.
        sensor: The scenes' sensor, such as sentinel2-l2a, landsat-l2 or mod09ga. Inferred when the
            files say.
        collection: Collections to search, in place of the sensor's usual ones.
        bbox: West, south, east and north, in degrees.
        region: A GeoJSON, GeoPackage, Shapefile, KML or WKT file, or GeoJSON or WKT text.
        start: The first day, included (UTC).
        end: The last day, included (UTC).
        max_cloud (%): Leave out scenes with more cloud than this.
        exclude: Days (2024-06-03, 2024-07, 2024-08-01..2024-08-09) and scene ids to leave out. An
            id may have a *.
        query: Conditions on STAC properties, such as 'view:sun_elevation>30' or
            'platform=sentinel-2a'.
        like: A raster whose exact grid the output gets.
        tile: A Sentinel-2 or MODIS tile, such as 32TPS or h18v04, as the output's grid.
        crs: The output's CRS, such as EPSG:32633. By default the scenes' own.
        resolution: The output's pixel size in metres; with a geographic CRS, under 1 means degrees.
        band_order: The bands of plain files that do not name them; - skips one.
        scale: Reflectance for one stored unit, such as 0.0001.
        offset: Added to stored values: -1000 (DN), -0.1 (reflectance) or 0.
        qa_codes: What a quality layer's codes mean, where its pixels cannot tell.
        date_order: How to read a date such as 01-02-2024 in a file name.
        requester_pays: Read requester-pays buckets, at your AWS account's cost.
        strict: Fail, in place of skipping, when a scene is faulty.
        chunk (pixels): The side of the squares that are composited at a time. By default sized to
            fit.
        memory: The most memory to use, such as 2GB or 800MB. Default: 4GB.
        max_size: Refuse a job over this many gigapixels (pixels x passes). Default: 10000.
        out: A folder or an s3:// URL. Default: out.
        store: A folder or s3:// URL for intermediates. By default a user cache folder.
        store_limit: The most that the store may hold, such as 20GB. By default a third of the free
            disk, up to 50GB, and no limit on S3.
        max_wait: How long to wait for a host that is throttling or down. Default: 30m.
        mask: auto, none, qa, scl, qa60, qa60-b10, cldprb, cloud-score, temporal, s2cloudless,
            csmask, trained, your own, a model file (FILE#book for a codebook's), or a folder of
            class rasters. Several are combined; a|b means b if a cannot be used. Default: auto.
        combine: Reject a pixel when any, all or a majority of the masks do. Default: any.
        threshold (%): Reject above this chance of cloud: for auto (50), cloud-score (30), cldprb
            (40) and s2cloudless (50).
        history (days): How far outside a period auto and the verdict look. By default 32, but 16
            for PlanetScope, 8 for mod09ga and mod09a1, and 2 for modis-l1b. 0 is the period alone.
        scl_keep: The classes that --mask scl keeps. Default: 4,5,6,7.
        buffer (m): Grow the mask by this much. 0 turns all clean-up off.
        specks (m): Drop masked patches narrower than this, before the buffer.
        project_shadows (m): Also reject dark ground up to this far down-sun of a cloud.
        mask_resolution (m): The pixel size for s2cloudless (160) and csmask (30).
        l1c_source: Where s2cloudless finds the L1C twins of L2A scenes. By default --source.
        probability: Also write each pass's probability of clear, in percent.
        track: With False, run without Prefect: no server, and the same files.
    """

def train(
    job: JobLike = None,
    /,
    *,
    bands: str | Sequence[str | Mapping[str, str]] | Mapping[str, str] | None = None,
    max_cloud: float | None = None,
    max_scenes: int | None = None,
    samples: int | None = None,
    context: int | None = None,
    cloud_only: bool | None = None,
    source: Path | Iterable[Any] | None = None,
    sensor: str | None = None,
    collection: str | Sequence[str] | None = None,
    bbox: Iterable[float] | Mapping[str, float] | str | None = None,
    region: Path | Geometry | Sequence[Geometry] | Mapping[str, Any] | None = None,
    start: date | str | int | None = None,
    end: date | str | int | None = None,
    exclude: str | date | Iterable[Any] | None = None,
    query: str | Sequence[str] | Mapping[str, Any] | None = None,
    like: Path | None = None,
    tile: str | None = None,
    crs: object | None = None,
    resolution: float | None = None,
    band_order: str | Sequence[str] | None = None,
    scale: float | None = None,
    offset: float | None = None,
    qa_codes: Literal[
        "landsat-c2", "landsat-c1", "landsat-bqa", "hls", "cfmask", "python-fmask", "maja", "force"
    ]
    | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    requester_pays: bool | None = None,
    strict: bool | None = None,
    chunk: int | None = None,
    memory: str | None = None,
    max_size: float | None = None,
    out: Path | None = None,
    store: Path | None = None,
    store_limit: str | None = None,
    max_wait: str | None = None,
    clusters: int | None = None,
    min_sun: float | None = None,
    sun_scaled: bool | None = None,
    repair: bool | None = None,
    class_vectors: int | None = None,
    neighbours: int | None = None,
    books: str | Sequence[str] | None = None,
    labels: Path | None = None,
    label_field: str | None = None,
    labels_crs: str | None = None,
    model: str | Sequence[str] | None = None,
    split: Literal["auto", "scene", "block"] | None = None,
    seed: int | None = None,
    track: bool = True,
) -> Summary:
    """Train cloud classifiers, and pick the best.

    Args:
        bands: The bands to learn from. By default all.
        max_cloud (%): Leave out scenes with more cloud than this.
        max_scenes: The most passes to draw from. Default: 30.
        samples: The most pixels of each class from each pass. Default: 10000.
        context (pixels): Also learn from each band's mean this far round a pixel. Default: 1.
        cloud_only: Learn two classes: cloud, thick or thin, and all else.
        source: A provider (planetary-computer, earth-search, cdse, earthdata), a STAC API URL, a
            static STAC file, a folder, a glob or a product file. A job file may list several, and
            Python also takes pystac items. Default: planetary-computer.
        sensor: The scenes' sensor, such as sentinel2-l2a, landsat-l2 or mod09ga. Inferred when the
            files say.
        collection: Collections to search, in place of the sensor's usual ones.
        bbox: West, south, east and north, in degrees.
        region: A GeoJSON, GeoPackage, Shapefile, KML or WKT file, or GeoJSON or WKT text.
        start: The first day, included (UTC).
        end: The last day, included (UTC).
        exclude: Days (2024-06-03, 2024-07, 2024-08-01..2024-08-09) and scene ids to leave out. An
            id may have a *.
        query: Conditions on STAC properties, such as 'view:sun_elevation>30' or
            'platform=sentinel-2a'.
        like: A raster whose exact grid the output gets.
        tile: A Sentinel-2 or MODIS tile, such as 32TPS or h18v04, as the output's grid.
        crs: The output's CRS, such as EPSG:32633. By default the scenes' own.
        resolution: The output's pixel size in metres; with a geographic CRS, under 1 means degrees.
        band_order: The bands of plain files that do not name them; - skips one.
        scale: Reflectance for one stored unit, such as 0.0001.
        offset: Added to stored values: -1000 (DN), -0.1 (reflectance) or 0.
        qa_codes: What a quality layer's codes mean, where its pixels cannot tell.
        date_order: How to read a date such as 01-02-2024 in a file name.
        requester_pays: Read requester-pays buckets, at your AWS account's cost.
        strict: Fail, in place of skipping, when a scene is faulty.
        chunk (pixels): The side of the squares that are composited at a time. By default sized to
            fit.
        memory: The most memory to use, such as 2GB or 800MB. Default: 4GB.
        max_size: Refuse a job over this many gigapixels (pixels x passes). Default: 10000.
        out: A folder or an s3:// URL. Default: out.
        store: A folder or s3:// URL for intermediates. By default a user cache folder.
        store_limit: The most that the store may hold, such as 20GB. By default a third of the free
            disk, up to 50GB, and no limit on S3.
        max_wait: How long to wait for a host that is throttling or down. Default: 30m.
        clusters: The vectors that each image is quantised to. Default: 1500.
        min_sun: Cluster no swath pixel with the sun under this many degrees. Default: 10.
        sun_scaled: Cluster a swath's visible bands scaled for the sun's angle.
        repair: Repair error pixels before clustering. Default: True.
        class_vectors: The most vectors of each class in a codebook. Default: 500.
        neighbours: How many of a codebook's vectors vote. Default: 4.
        books: The seasons that get a codebook of their own. Default:
            early=02-04..04-13,medium=04-16..06-12,late=06-17..07-23.
        labels: A file of polygons or points, class rasters, or a mask: qa, qa60, qa60-b10, scl,
            state. Default: qa.
        label_field: The attribute that holds the class.
        labels_crs: For points that are not in degrees.
        model: cart, forest, svm, boosting, knn, codebook or unet. The best is picked. Default:
            forest.
        split: Hold out whole passes (scene) or blocks for testing. auto takes passes if there are
            four. Default: auto.
        seed: For sampling and fitting.
        track: With False, run without Prefect: no server, and the same files.
    """

def assess(
    job: JobLike = None,
    /,
    *,
    source: Path | Iterable[Any] | None = None,
    sensor: str | None = None,
    collection: str | Sequence[str] | None = None,
    bbox: Iterable[float] | Mapping[str, float] | str | None = None,
    region: Path | Geometry | Sequence[Geometry] | Mapping[str, Any] | None = None,
    start: date | str | int | None = None,
    end: date | str | int | None = None,
    max_cloud: float | None = None,
    exclude: str | date | Iterable[Any] | None = None,
    query: str | Sequence[str] | Mapping[str, Any] | None = None,
    like: Path | None = None,
    tile: str | None = None,
    crs: object | None = None,
    resolution: float | None = None,
    band_order: str | Sequence[str] | None = None,
    scale: float | None = None,
    offset: float | None = None,
    qa_codes: Literal[
        "landsat-c2", "landsat-c1", "landsat-bqa", "hls", "cfmask", "python-fmask", "maja", "force"
    ]
    | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    requester_pays: bool | None = None,
    strict: bool | None = None,
    chunk: int | None = None,
    memory: str | None = None,
    max_size: float | None = None,
    out: Path | None = None,
    store: Path | None = None,
    store_limit: str | None = None,
    max_wait: str | None = None,
    mask: Path | Sequence[Path] | None = None,
    combine: Literal["any", "all", "majority"] | None = None,
    threshold: float | None = None,
    history: int | None = None,
    scl_keep: str | Sequence[int] | None = None,
    buffer: float | None = None,
    specks: float | None = None,
    project_shadows: float | None = None,
    mask_resolution: float | None = None,
    l1c_source: Path | None = None,
    reference: Path | None = None,
    rule: str | Sequence[str] | None = None,
    bands: str | Sequence[str | Mapping[str, str]] | Mapping[str, str] | None = None,
    product: Path | Sequence[Path] | None = None,
    labels: Path | None = None,
    label_field: str | None = None,
    labels_crs: str | None = None,
    model: str | Sequence[str] | None = None,
    block: int | None = None,
    samples: int | None = None,
    map: Path | None = None,
    design: int | None = None,
    matrix: Path | None = None,
    seed: int | None = None,
    track: bool = True,
) -> Summary:
    """Score masks, rank methods, test products on land cover, or estimate areas.

    Args:
        source: A provider (planetary-computer, earth-search, cdse, earthdata), a STAC API URL, a
            static STAC file, a folder, a glob or a product file. A job file may list several, and
            Python also takes pystac items. Default: planetary-computer.
        sensor: The scenes' sensor, such as sentinel2-l2a, landsat-l2 or mod09ga. Inferred when the
            files say.
        collection: Collections to search, in place of the sensor's usual ones.
        bbox: West, south, east and north, in degrees.
        region: A GeoJSON, GeoPackage, Shapefile, KML or WKT file, or GeoJSON or WKT text.
        start: The first day, included (UTC).
        end: The last day, included (UTC).
        max_cloud (%): Leave out scenes with more cloud than this.
        exclude: Days (2024-06-03, 2024-07, 2024-08-01..2024-08-09) and scene ids to leave out. An
            id may have a *.
        query: Conditions on STAC properties, such as 'view:sun_elevation>30' or
            'platform=sentinel-2a'.
        like: A raster whose exact grid the output gets.
        tile: A Sentinel-2 or MODIS tile, such as 32TPS or h18v04, as the output's grid.
        crs: The output's CRS, such as EPSG:32633. By default the scenes' own.
        resolution: The output's pixel size in metres; with a geographic CRS, under 1 means degrees.
        band_order: The bands of plain files that do not name them; - skips one.
        scale: Reflectance for one stored unit, such as 0.0001.
        offset: Added to stored values: -1000 (DN), -0.1 (reflectance) or 0.
        qa_codes: What a quality layer's codes mean, where its pixels cannot tell.
        date_order: How to read a date such as 01-02-2024 in a file name.
        requester_pays: Read requester-pays buckets, at your AWS account's cost.
        strict: Fail, in place of skipping, when a scene is faulty.
        chunk (pixels): The side of the squares that are composited at a time. By default sized to
            fit.
        memory: The most memory to use, such as 2GB or 800MB. Default: 4GB.
        max_size: Refuse a job over this many gigapixels (pixels x passes). Default: 10000.
        out: A folder or an s3:// URL. Default: out.
        store: A folder or s3:// URL for intermediates. By default a user cache folder.
        store_limit: The most that the store may hold, such as 20GB. By default a third of the free
            disk, up to 50GB, and no limit on S3.
        max_wait: How long to wait for a host that is throttling or down. Default: 30m.
        mask: auto, none, qa, scl, qa60, qa60-b10, cldprb, cloud-score, temporal, s2cloudless,
            csmask, trained, your own, a model file (FILE#book for a codebook's), or a folder of
            class rasters. Several are combined; a|b means b if a cannot be used. Default: auto.
        combine: Reject a pixel when any, all or a majority of the masks do. Default: any.
        threshold (%): Reject above this chance of cloud: for auto (50), cloud-score (30), cldprb
            (40) and s2cloudless (50).
        history (days): How far outside a period auto and the verdict look. By default 32, but 16
            for PlanetScope, 8 for mod09ga and mod09a1, and 2 for modis-l1b. 0 is the period alone.
        scl_keep: The classes that --mask scl keeps. Default: 4,5,6,7.
        buffer (m): Grow the mask by this much. 0 turns all clean-up off.
        specks (m): Drop masked patches narrower than this, before the buffer.
        project_shadows (m): Also reject dark ground up to this far down-sun of a cloud.
        mask_resolution (m): The pixel size for s2cloudless (160) and csmask (30).
        l1c_source: Where s2cloudless finds the L1C twins of L2A scenes. By default --source.
        reference: Labels or a mask to score the masks against; with a map, reference points.
        rule: Rank these against the masks, and build the best pair.
        bands: The bands to rank rules on.
        product: For the land-cover test: NAME=PATH of a GeoTIFF, a glob or a run's output.
        labels: Polygons, a class raster, or a CSV of points.
        label_field: The attribute or column that holds the class.
        labels_crs: For points that are not in degrees.
        model: For the land-cover test. Default: forest,svm,unet.
        block (pixels): The side of the held-out blocks.
        samples: The most training pixels of each class. Default: 10000.
        map: A class raster whose areas and accuracy are wanted.
        design: Draw a stratified sample of the map.
        matrix: A CSV of map rows, reference columns, and pixels or hectares.
        seed: For sampling and fitting.
        track: With False, run without Prefect: no server, and the same files.
    """
