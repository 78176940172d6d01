"""The tables of masks: ``python -m benchmarks.masks DATA``, with the folder of real imagery."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio

from benchmarks import quality
from benchmarks.harness import Bench, bench
from cloudfree import InputError
from cloudfree.models.auto import network

_MASKS = ("auto", "csmask", "scl", "qa", "cloud-score", "temporal", "s2cloudless")
_PASSES, _SIDE = 6, 2048
_ROME = "sentinel2/l1c_italy_30dates"


def _town(data: Path, mask: str) -> str:
    found = quality.short_periods(data / "quality/belgium_town", mask=mask, sensor="sentinel2-l2a")
    overrated = sum(each in ("good", "fair") for each in found.bad)
    return (
        f"{found.spoiled:.1%} / {found.needless_gaps:.1%} / {found.rmse:.4f}; {overrated} of "
        f"{len(found.bad)} overrated; of {len(found.fine)} fine, {found.fine.count('poor')} poor "
        f"and {found.fine.count('unknown')} unknown"
    )


def _rome(data: Path, mask: str) -> str:
    rmse, gaps = quality.withheld_near_rome(data / _ROME, mask=mask)
    return f"{rmse:.4f} ({max(gaps):.1%})"


def _alberta(data: Path, mask: str) -> str:
    scenes, labels = (quality.dated(data / "quality/alberta" / n) for n in ("scenes", "labels"))
    found = quality.against_labels([[*scenes.values()]], labels, mask=mask, sensor="sentinel2-l2a")
    return f"{found.shadow:.3f} ({found.false_shadow:.1%})"


def _biome(part: slice) -> Callable[[Path, str], str]:
    def score(data: Path, mask: str) -> str:
        scenes, labels = (quality.dated(data / "quality/l8biome" / n) for n in ("scenes", "labels"))
        alone = [[each] for each in scenes.values()][part]
        found = quality.against_labels(alone, labels, mask=mask, sensor="landsat-toa")
        return f"{found.cloud:.3f} / {found.shadow:.3f}"

    return score


def _chip(name: str, sensor: str) -> Callable[[Path, str], str]:
    def score(data: Path, mask: str) -> str:
        ((day, scene),) = quality.dated(data / "labelled_chips" / name).items()
        labels = {day: data / f"labelled_chips/{name}_labels.tif"}
        found = quality.against_labels([[scene]], labels, mask=mask, sensor=sensor)
        return f"{found.cloud:.3f} / {found.shadow:.3f}"

    return score


_SETS = {
    "town": _town,
    "rome": _rome,
    "alberta": _alberta,
    "biome": _biome(slice(None)),
    "sentinel2": _chip("sentinel2", "sentinel2-l1c"),
    "landsat5": _chip("landsat5", "landsat-toa"),
}
#: The chips of L8 Biome that ``--leave-out`` keeps from the network's training.
_HALVES = {"biome1": _biome(slice(0, None, 2)), "biome2": _biome(slice(1, None, 2))}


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


def main() -> None:
    """Print each mask's figures on each set that has the layers it needs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--masks", nargs="+", default=_MASKS)
    known = [*_SETS, "speed"]
    parser.add_argument("--sets", nargs="+", choices=[*known, *_HALVES], default=known)
    parser.add_argument("--weights", type=Path, help="for auto, in place of those in the package")
    given = parser.parse_args()
    data, network.WEIGHTS_FILE = given.data.absolute(), given.weights or network.WEIGHTS_FILE
    for mask in given.masks:
        for name in (each for each in given.sets if each != "speed"):
            try:
                print(f"{mask}, {name}: {(_SETS | _HALVES)[name](data, mask)}", flush=True)
            except InputError as error:
                print(f"{mask}, {name}: not run. {error}", flush=True)
    if "speed" in given.sets:
        with tempfile.TemporaryDirectory() as folder, bench(Path(folder)) as on:
            mirror(quality.dated(data / _ROME), _SIDE, on.folder / "mirrored")
            for mask in (each for each in given.masks if each not in ("scl", "qa")):
                print(f"{mask}, speed: {speed(on, mask)} Mpx/s", flush=True)


if __name__ == "__main__":
    main()
