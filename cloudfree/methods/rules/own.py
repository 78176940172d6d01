"""A user's function as a rule."""

from functools import partial
from typing import Any

import numpy as np

from cloudfree.errors import InputError
from cloudfree.methods.functions import Function
from cloudfree.methods.rules.base import Gives, Output, Reduced, Rule, Stack


class OwnRule(Rule):
    """It gets every pass of the period, so that it sees a pixel alike in any chunk."""

    def __init__(self, function: Function) -> None:
        self.name, self._function = function.name, function
        self.gives = Gives(floats=True, spread=function.settings.get("spread", False))

    def identity(self, output: Output) -> Any:
        return [self._function.identity, list(output.times.values()), 1]

    def reduce(self, stack: Stack) -> Reduced:
        every = [*stack.planes, *stack.output.formulas]
        names = list(dict.fromkeys([*filter(every.__contains__, stack.output.bands), *every]))
        made = stack.reduce_floats(names, partial(self._call, stack, tuple(names)))
        made, planes = made[list(map(names.index, every))], len(stack.planes)
        return Reduced(made[:planes], formulas=made[planes:] if stack.output.formulas else None)

    def _call(self, stack: Stack, bands: tuple[str, ...], clear: np.ndarray) -> np.ndarray:
        times = stack.output.times
        values = np.full((len(times), *clear.shape[1:]), np.nan)
        values[list(map(list(times).index, stack.numbers))] = clear
        dates = np.array([each.replace(tzinfo=None) for each in times.values()], "datetime64[s]")
        known = {"bands": bands, "dates": dates}
        asked = {name: each for name, each in known.items() if name in self._function.parameters}
        made = self._function(values, **asked)
        if np.shape(made) != clear.shape[1:] or np.asarray(made).dtype.kind not in "fiub":
            raise InputError(
                f"The rule {self.name} was given (time, band, pixel) of shape {values.shape}, with "
                f"the bands {', '.join(bands)}. It must return numbers of shape {clear.shape[1:]}, "
                f"and returned {np.asarray(made).dtype} of shape {np.shape(made)}."
            )
        return np.ma.filled(np.ma.asarray(made, float), np.nan)
