"""Reading a run's output, and the plain NumPy versions that it is compared with."""

import re
import warnings

import numpy as np
import rasterio

NODATA = -32768


def read(path):
    with rasterio.open(path) as raster:
        return raster.read()


class Result(dict):
    """A summary, with its first product's pixels at hand."""

    @property
    def product(self):
        return self["products"][0]

    @property
    def image(self):
        return read(self.product["image"])

    @property
    def count(self):
        return read(self.product["count"])[0]

    @property
    def profile(self):
        with rasterio.open(self.product["image"]) as raster:
            return raster.profile | {"bounds": raster.bounds}

    @property
    def skipped(self):
        return {each["id"]: each["reason"] for each in self["scenes"]["skipped"]}

    def values(self):
        """The distinct band tuples in the image, gaps left out."""
        return {
            tuple(map(int, pixel)) for pixel in np.unique(self.image[:, self.count > 0], axis=1).T
        }


def as_output(values):
    """Floats with NaN gaps, as the int16 that an image holds."""
    return np.where(np.isnan(values), NODATA, np.rint(values)).astype(np.int16)


def reduced(reducer, clear_values, *arguments):
    """Apply one of NumPy's nan-reducers over the first axis."""
    with warnings.catch_warnings(action="ignore"):
        return as_output(reducer(clear_values, *arguments, axis=0))


def nanpercentile(values, percent, axis):
    """As NumPy's own, which takes a minute because it loops over pixels."""
    ordered, count = np.sort(values, axis=axis), np.isfinite(values).sum(axis=axis)
    out = np.full(count.shape, np.nan)
    for n in set(count.ravel().tolist()) - {0}:
        out[count == n] = np.percentile(ordered[:n, count == n], percent, axis=0)
    return out


def bolzano_stack(folder, keep=(4, 5, 6, 7), needed=(0, 1, 2, 3)):
    """float64 (date, band, row, column) in red, green, blue, nir; NaN where not clear."""
    raw = np.stack([read(path) for path in sorted(folder.glob("*.tif"))])
    bands = raw[:, [2, 1, 0, 3]]
    clear = np.isin(raw[:, 4], keep) & (bands[:, needed] > 0).all(axis=1)
    return np.where(clear[:, None], bands, np.nan)


def dated(folder):
    """A folder's scenes by the date in their names, oldest first."""
    return dict(
        sorted((re.search(r"\d{4}-\d\d-\d\d", path.name)[0], path) for path in folder.glob("*.tif"))
    )


def balanced(found, truth):
    """The mean of the two recalls."""
    return (found[truth].mean() + 1 - found[~truth].mean()) / 2


def taken(clear, score):
    """int16 (band, ...) of the clear observation with the highest score, the earliest of equals."""
    best = np.where(np.isnan(clear[:, 0]), -np.inf, score).argmax(axis=0)
    return as_output(np.take_along_axis(clear, best[None, None], 0)[0])


def cloud_score(blue, green, red, nir, swir16, swir22):
    """Where the cloud score of these reflectances is over 30."""
    terms = [
        (blue - 0.1) / (0.3 - 0.1),
        (red + green + blue - 0.2) / (0.8 - 0.2),
        (nir + swir16 + swir22 - 0.3) / (0.8 - 0.3),
        ((green - swir16) / (green + swir16) - 0.8) / (0.6 - 0.8),
    ]
    return np.trunc(100 * np.min(terms, axis=0)) > 30


def physical(path):
    """float64 (band, rows, columns) by the file's own scale, with NaN for its nodata."""
    with rasterio.open(path) as raster:
        values = raster.read(masked=True).astype(float).filled(np.nan)
        return values * np.array(raster.scales)[:, None, None]


def over_time(reducer, values, *arguments):
    """One of NumPy's nan-reducers over the first axis, with its warnings off."""
    with warnings.catch_warnings(action="ignore"):
        return reducer(values, *arguments, axis=0)
