"""The error layer: each pixel's uncalibrated error, times the factors measured for the job."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def calibrated(
    error: np.ndarray, corrected: np.ndarray | None, calibration: Mapping[str, Any]
) -> np.ndarray:
    """Steps (band, rows, columns). NODATA stays, and so does 0, which is a pixel that was seen.

    ``corrected`` is uint8 (rows, columns): how far seen pixels had a say in each, of 255.
    """
    fit = (calibration["fit"] or {}).get("factors", [1] * len(error))
    other = (calibration["corrected"] or {}).get("factors", fit)
    out = np.empty_like(error)
    for band, own in enumerate(error):
        factor: Any = np.float32(fit[band])
        if corrected is not None:
            factor = factor + np.float32((other[band] - fit[band]) / 255) * corrected
        if error.dtype == np.int16:
            np.clip(own * factor + np.float32(0.5), 1, 32767, out=out[band], casting="unsafe")
        else:
            out[band] = own * factor
    np.copyto(out, error, where=error <= 0)
    return out
