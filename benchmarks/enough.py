"""What ``--enough`` costs on real scenes: ``python -m benchmarks.enough DATA``."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import cloudfree
from benchmarks.quality import dated, job_on, read
from benchmarks.series import SITES
from cloudfree.sensors.units import SCALE

_NUMBERS = (None, 10, 5, 3)


def withheld_errors(folder: Path, days: list[str], **job: Any) -> dict[int | None, np.ndarray]:
    """By ``--enough``: the whole stack's median against each clear day, with all of them withheld.

    Each has the mean RMSE in reflectance, and the number of scenes that were used.
    """
    scenes, found = dated(folder), {}
    with job_on(scenes[day] for day in days) as own:
        clear = cloudfree.composite(period="1d", mask="none", **own, **job, track=False)["products"]
        truths = [read(each["image"]) for each in clear]
    with job_on(path for day, path in scenes.items() if day not in days) as own:
        for enough in _NUMBERS:
            summary = cloudfree.composite(enough=enough, **own, **job, track=False)
            image = read(summary["products"][0]["image"])
            errors = [np.sqrt(np.nanmean(np.square(image - truth))) / SCALE for truth in truths]
            found[enough] = np.array([np.mean(errors), summary["scenes"]["used"]])
    return found


def main() -> None:
    """Print a line for each site. Half of its clear days are withheld at a time."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real imagery that the tests use")
    data = parser.parse_args().data.absolute()
    for name in ("town", "Rome", "Bolzano"):
        folder, days, _, job = SITES[name]
        halves = [withheld_errors(data / folder, days[first::2], **job) for first in (0, 1)]
        means = {n: np.mean([half[n] for half in halves], axis=0) for n in _NUMBERS}
        told = (
            f"{n or 'all'}: RMSE {rmse:.4f}, {used:.0f} scenes" for n, (rmse, used) in means.items()
        )
        print(f"{name}. {'; '.join(told)}", flush=True)


if __name__ == "__main__":
    main()
