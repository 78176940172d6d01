"""The compositing rules, by name."""

import re
from collections.abc import Callable

from cloudfree.errors import InputError, unknown_name
from cloudfree.job import Job
from cloudfree.rules import selectors
from cloudfree.rules.base import Rule, Stack
from cloudfree.rules.geomedian import Geomedian
from cloudfree.rules.statistics import Maximum, Mean, Minimum, Percentile

__all__ = ["RULES", "Rule", "Stack", "get_rule"]

RULES: dict[str, Callable[[Job], Rule]] = {
    "median": lambda job: Percentile("median", 50),
    "mean": lambda job: Mean(),
    "min": lambda job: Minimum(),
    "max": lambda job: Maximum(),
    "geomedian": lambda job: Geomedian(job.tolerance),
    "greenest": lambda job: selectors.HighestRatio("greenest", "red", normalised=True),
    "max-rnb": lambda job: selectors.HighestRatio("max-rnb", "blue", normalised=False),
    "med-nir": lambda job: selectors.MedianNir(),
    "medoid": lambda job: selectors.Medoid(),
    "nearest-median": lambda job: selectors.NearestMedian(),
    "best-pixel": lambda job: selectors.BestPixel(),
    "first": lambda job: selectors.First(),
    "latest": lambda job: selectors.Latest(),
    "least-cloudy": lambda job: selectors.LeastCloudy(),
}


def get_rule(name: str, job: Job | None = None) -> Rule:
    """Build the rule that ``--rule`` names."""
    if percentile := re.fullmatch(r"p(\d+(?:\.\d+)?)", name):
        if float(percentile[1]) > 100:
            raise InputError(f"--rule {name}: a percentile runs from p0 to p100.")
        return Percentile(name, float(percentile[1]))
    if name not in RULES:
        raise unknown_name("rule", name, [*RULES, "pNN"])
    return RULES[name](job or Job())
