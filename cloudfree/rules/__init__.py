"""The compositing rules, by name."""

import re
from collections.abc import Callable

from cloudfree.errors import InputError, unknown_name
from cloudfree.rules import selectors
from cloudfree.rules.base import Rule, RuleSettings, Stack
from cloudfree.rules.geomedian import Geomedian
from cloudfree.rules.smooth import Smooth
from cloudfree.rules.statistics import Maximum, Mean, Minimum, Percentile

__all__ = ["RULES", "Rule", "RuleSettings", "Stack", "get_rule"]

RULES: dict[str, Callable[[RuleSettings], Rule]] = {
    "median": lambda _: Percentile("median", 50),
    "mean": lambda _: Mean(),
    "min": lambda _: Minimum(),
    "max": lambda _: Maximum(),
    "geomedian": lambda settings: Geomedian(settings.tolerance),
    "greenest": lambda _: selectors.HighestRatio("greenest", "red", normalised=True),
    "max-rnb": lambda _: selectors.HighestRatio("max-rnb", "blue", normalised=False),
    "med-nir": lambda _: selectors.MedianNir(),
    "medoid": lambda _: selectors.Medoid(),
    "nearest-median": lambda _: selectors.NearestMedian(),
    "best-pixel": lambda _: selectors.BestPixel(),
    "first": lambda _: selectors.First(),
    "latest": lambda _: selectors.Latest(),
    "least-cloudy": lambda _: selectors.LeastCloudy(),
    "smooth": lambda _: Smooth(),
}


def get_rule(name: str, settings: RuleSettings) -> Rule:
    """Build the rule that ``--rule`` names."""
    if percentile := re.fullmatch(r"p(\d+(?:\.\d+)?)", name):
        if float(percentile[1]) > 100:
            raise InputError(f"--rule {name}: a percentile runs from p0 to p100.")
        return Percentile(name, float(percentile[1]))
    if name not in RULES:
        raise unknown_name("rule", name, [*RULES, "pNN"])
    return RULES[name](settings)
