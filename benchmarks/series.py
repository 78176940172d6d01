"""How good estimates are on real scenes: ``python -m benchmarks.series DATA``."""

import argparse
import math
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.quality import hidden_days, short_periods


class Site(NamedTuple):
    """A stack, the clear days that are hidden in it, and the radius of the disc in pixels."""

    folder: str
    days: list[str]
    radius: int
    job: dict[str, Any]


_ROME = "05-31 06-10 06-25 07-20 07-30 08-09 08-24 09-03 09-28 10-08 10-23"
_TOWN = "02-25 04-19 05-06 06-30 08-02 09-11 10-13"
SITES = {
    "Rome": Site(
        "sentinel2/l1c_italy_30dates",
        [f"2018-{day}" for day in _ROME.split()],
        100,
        {"bands": "B2,B3,B4,B8,B11,B12"},
    ),
    "town": Site(
        "quality/belgium_town/scenes",
        [f"2018-{day}" for day in _TOWN.split()],
        25,
        {"sensor": "sentinel2-l2a"},
    ),
    "Bolzano": Site(
        "sentinel2/l2a_bolzano_12dates", ["2022-06-12", "2022-06-20", "2022-06-30"], 200, {}
    ),
    "Alberta": Site(
        "quality/alberta/scenes",
        ["2020-06-25", "2020-07-05", "2020-07-20"],
        190,
        {"sensor": "sentinel2-l2a"},
    ),
    "Slovenia": Site(
        "sentinel2/l1c_slovenia_landcover/scenes",
        ["2015-07-11", "2015-08-30", "2015-09-09"],
        40,
        {},
    ),
}


def main() -> None:
    """Print a line for each site and method."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real imagery that the tests use")
    data = parser.parse_args().data.absolute()
    for name, (folder, days, radius, job) in SITES.items():
        for title, size, method in (
            ("a disc by --fill estimate", radius, {"fill": "estimate"}),
            ("a pass by --rule smooth", math.inf, {"rule": "smooth"}),
        ):
            rmse, reported, within = hidden_days(data / folder, days, size, **job, **method)
            print(
                f"{name}, {title}: RMSE {rmse:.4f}, reported {reported:.4f}, within {within:.0%}",
                flush=True,
            )
    for method in ({"rule": "smooth"}, {"fill": "estimate"}):
        found = short_periods(data / "quality/belgium_town", sensor="sentinel2-l2a", **method)
        print(
            f"town's 16-day periods, {method}: RMSE {found.rmse:.4f}, spoiled {found.spoiled:.1%}, "
            f"within {found.within:.0%}, verdicts of the bad ones {found.bad}"
        )


if __name__ == "__main__":
    main()
