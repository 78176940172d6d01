"""The table of masks: ``python -m benchmarks.masks DATA``, with the folder of real test imagery."""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from sklearn.metrics import balanced_accuracy_score

from benchmarks.harness import Bench, bench
from cloudfree.sensors.units import NODATA

_MASKS = ("auto", "cloud-score", "temporal", "csmask", "s2cloudless")
#: These need several passes, or bands that the chips lack.
_NOT_FOR_CHIPS = ("temporal", "s2cloudless")
_BANDS = {"B2": 1, "B3": 2, "B4": 3, "B8": 7, "B11": 11, "B12": 12}
_WITHHELD = (("02-10", "01-01", "04-15"), ("10-23", "10-01", "12-31"), ("07-20", "06-01", "09-30"))
_PASSES, _SIDE = 6, 2048
_SENSORS = {"sentinel2": "sentinel2-l1c", "landsat5": "landsat-toa"}


def read(path: str | Path) -> np.ndarray:
    """(band, rows, columns), as stored."""
    with rasterio.open(path) as raster:
        return raster.read()


def balanced(found: np.ndarray, truth: np.ndarray) -> float:
    """The mean of the two recalls."""
    return balanced_accuracy_score(truth.ravel(), found.ravel())


def chip_scores(on: Bench, chips: Path, name: str, mask: str) -> str:
    """Balanced accuracy for cloud and for shadow, against the chip's published labels."""
    if mask in _NOT_FOR_CHIPS:
        return "-"
    summary = on.cloudfree(
        "classify", chips / name, "--mask", mask, "--sensor", _SENSORS[name]
    ).summary
    found, truth = read(summary["classes"][0]["image"])[0], read(chips / f"{name}_labels.tif")[0]
    shadow = f"{balanced(found == 3, truth == 3):.3f}" if (found == 3).any() else "-"
    return f"{balanced(np.isin(found, (1, 2)), truth == 1):.3f} / {shadow}"


def withheld_error(on: Bench, scenes: dict[str, Path], mask: str) -> str:
    """The mean RMSE of a median against three clear passes that neither it nor the mask saw."""
    errors, gaps = [], []
    for day, start, end in _WITHHELD:
        with tempfile.TemporaryDirectory() as folder:
            for path in set(scenes.values()) - {scenes[f"2018-{day}"]}:
                (Path(folder) / path.name).symlink_to(path)
            flags = (
                "--start",
                f"2018-{start}",
                "--end",
                f"2018-{end}",
                "--bands",
                ",".join(_BANDS),
            )
            summary = on.cloudfree("composite", folder, "--mask", mask, *flags).summary
        image = read(summary["products"][0]["image"])
        truth, filled = read(scenes[f"2018-{day}"])[list(_BANDS.values())], image[0] != NODATA
        errors.append(np.sqrt(((image - truth.astype(float))[:, filled] ** 2).mean()) / 10_000)
        gaps.append(1 - filled.mean())
    return f"{np.mean(errors):.4f} ({max(gaps):.1%})"


def mirror(scenes: dict[str, Path], side: int, folder: Path) -> None:
    """Write the first passes, mirrored out to ``side`` pixels."""
    folder.mkdir()
    for path in list(scenes.values())[:_PASSES]:
        with rasterio.open(path) as scene:
            pixels = np.pad(scene.read(), ((0, 0), (0, side), (0, side)), "symmetric")
            profile = scene.profile | {"width": side, "height": side}
            with rasterio.open(folder / path.name, "w", **profile) as copy:
                copy.write(pixels[:, :side, :side])
                copy.descriptions = scene.descriptions


def speed(on: Bench, mask: str) -> str:
    """Megapixels a second of the whole ``classify`` command."""
    cost = on.cloudfree("classify", on.folder / "mirrored", "--mask", mask)
    return f"{_PASSES * _SIDE**2 / 1e6 / cost.seconds:.1f}"


def main(data: Path) -> None:
    """Print a row for each mask that goes by the pixels."""
    paths = (data / "sentinel2/l1c_italy_30dates").glob("*.tif")
    scenes = dict(sorted((re.search(r"\d{4}-\d\d-\d\d", path.name)[0], path) for path in paths))
    with tempfile.TemporaryDirectory() as folder, bench(Path(folder)) as on:
        mirror(scenes, _SIDE, on.folder / "mirrored")
        print("mask | Sentinel-2 chip | Landsat chip | withheld RMSE (gaps) | Mpx/s")
        for mask in _MASKS:
            chips = (chip_scores(on, data / "labelled_chips", name, mask) for name in _SENSORS)
            print(
                mask,
                *chips,
                withheld_error(on, scenes, mask),
                speed(on, mask),
                sep=" | ",
                flush=True,
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
