"""The compositing rules, by name."""

import re
from collections.abc import Callable

from cloudfree.errors import InputError, unknown_name
from cloudfree.rules.base import Rule, Stack
from cloudfree.rules.statistics import Maximum, Mean, Minimum, Percentile

__all__ = ["RULES", "Rule", "Stack", "get_rule"]

RULES: dict[str, Callable[[], Rule]] = {
    "median": lambda: Percentile("median", 50),
    "mean": Mean,
    "min": Minimum,
    "max": Maximum,
}


def get_rule(name: str) -> Rule:
    """Build the rule that ``--rule`` names."""
    if percentile := re.fullmatch(r"p(\d+(?:\.\d+)?)", name):
        if float(percentile[1]) > 100:
            raise InputError(f"--rule {name}: a percentile runs from p0 to p100.")
        return Percentile(name, float(percentile[1]))
    if name not in RULES:
        raise unknown_name("rule", name, [*RULES, "pNN"])
    return RULES[name]()
