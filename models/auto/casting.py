"""Where a pass's clouds cast their shadows: at the offset that best matches the two."""

import numpy as np

from cloudfree.rasters.filters import box_mean

_FARTHEST = 48  # cells: about 4 km, the shadow of a high cloud under a middling sun
_NEAREST = 1.5  # any nearer, and a cloud's own dim rim would match


def shadow_offset(cloud: np.ndarray, shadow: np.ndarray) -> tuple[int, int, float]:
    """The rows and columns from cloud to shadow, and the correlation there, from 0 to 1.

    Both are float32 (rows, columns) probabilities. Ground under a cloud has no say.
    """
    visible = 1 - cloud
    dark = shadow - visible * (shadow.sum() / max(visible.sum(), 1))
    cover = cloud - cloud.mean()
    spread = float(np.sqrt(np.square(dark).sum() * np.square(cover).sum()))
    if spread < 1:
        return 0, 0, 0.0
    reach = [min(_FARTHEST, side * 2 // 3) for side in cloud.shape]
    size = [-(-(side + far) // 32) * 32 for side, far in zip(cloud.shape, reach, strict=True)]
    spectra = [np.fft.rfft2(each, size, (0, 1)) for each in (dark, cover)]
    rows, cols = np.ogrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1]
    match = np.fft.irfft2(spectra[0] * spectra[1].conj(), size, (0, 1))[rows, cols]
    match *= np.hypot(rows, cols) > _NEAREST
    row, col = np.unravel_index(match.argmax(), match.shape)
    return int(row) - reach[0], int(col) - reach[1], float(match.max() / spread)


def cast_shadows(cloud: np.ndarray, shadow: np.ndarray) -> np.ndarray:
    """float32 (rows, columns): positive where a cloud's shadow should lie, and negative where not.

    It is 0 where that cloud would be beyond the edge, and nears 0 as the match gets worse.
    """
    down, across, match = shadow_offset(cloud, shadow)
    (rows, cols), edges = cloud.shape, ((abs(down),) * 2, (abs(across),) * 2)
    moved = np.pad(box_mean(cloud, 1) * 2 - np.float32(0.5), edges)
    return moved[abs(down) - down :, abs(across) - across :][:rows, :cols] * min(2.5 * match, 1)
