"""``--rule smooth``: each pixel's value on one day, from a fit through time."""

from cloudfree.methods.rules.base import Reduced, Rule, Stack, Takes
from cloudfree.methods.rules.whittaker import fit


class Smooth(Rule):
    """The robust Whittaker smoother, at the period's middle or its target date."""

    name, takes = "smooth", Takes(series=True)

    def reduce(self, stack: Stack) -> Reduced:
        assert stack.series is not None
        return Reduced(fit(stack.series).values)
