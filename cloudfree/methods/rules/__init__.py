"""The compositing rules, by name."""

import re
from collections.abc import Callable

from cloudfree.errors import InputError, unknown_name
from cloudfree.methods.registry import registered_names
from cloudfree.methods.rules import selectors
from cloudfree.methods.rules.base import Output, Rule, RuleSettings, Stack
from cloudfree.methods.rules.geomedian import Geomedian
from cloudfree.methods.rules.own import OwnRule
from cloudfree.methods.rules.smooth import Smooth
from cloudfree.methods.rules.statistics import Maximum, Mean, Minimum, Percentile, StandardDeviation

__all__ = ["RULES", "Output", "Rule", "RuleSettings", "Stack", "get_rule", "is_built_in"]

RULES: dict[str, Callable[[RuleSettings], Rule]] = {
    "median": lambda _: Percentile("median", 50),
    "mean": lambda _: Mean(),
    "min": lambda _: Minimum(),
    "max": lambda _: Maximum(),
    "std": lambda _: StandardDeviation(),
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


_PERCENTILE = re.compile(r"p(\d+(?:\.\d+)?)")


def is_built_in(name: str) -> bool:
    """Whether it is one of our rules."""
    return name in RULES or bool(_PERCENTILE.fullmatch(name))


def get_rule(name: str, settings: RuleSettings) -> Rule:
    """Build the rule that ``--rule`` names."""
    if name in settings.functions:
        return OwnRule(settings.functions[name])
    if percentile := _PERCENTILE.fullmatch(name):
        if float(percentile[1]) > 100:
            raise InputError(f"--rule {name}: a percentile runs from p0 to p100.")
        return Percentile(name, float(percentile[1]))
    if name not in RULES:
        raise unknown_name("rule", name, [*RULES, "pNN", *registered_names("rule")])
    return RULES[name](settings)
