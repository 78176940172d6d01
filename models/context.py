"""Giving a pixel classifier a little of each pixel's surroundings."""

import numpy as np

from cloudfree.rasters.filters import masked_mean
from cloudfree.sensors.units import NODATA


def with_context(image: np.ndarray, radius: int) -> np.ndarray:
    """int16 (band, rows, columns), followed by each band's mean within ``radius`` pixels."""
    if not radius:
        return image
    seen = image[0] != NODATA
    means = [np.rint(masked_mean(band.astype(np.float32), seen, radius)) for band in image]
    return np.concatenate([image, np.where(seen, means, NODATA).astype(np.int16)])
