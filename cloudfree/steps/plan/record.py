"""The plan: everything that a worker needs to know of a run, as one stored record."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from functools import cached_property
from typing import Any

from pydantic import AliasChoices, Field

from cloudfree.geo.crs import nominal_metres
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.store import Record, Store
from cloudfree.jobs.composite import Job
from cloudfree.methods.masks import Mask, MaskSetup
from cloudfree.methods.rules import Output, Rule
from cloudfree.rasters import Reader
from cloudfree.sensors import SENSORS
from cloudfree.sensors.formulas import Formula
from cloudfree.sensors.indices import INDICES, Index
from cloudfree.sensors.scene import Pass, Scene, Skipped
from cloudfree.steps.plan.checking import Decision
from cloudfree.steps.plan.history import History
from cloudfree.steps.plan.methods import (
    ClassRasters,
    build_masks,
    build_rules,
    mask_names,
    mask_setup,
)
from cloudfree.steps.plan.periods import Period


class Plan(Record):
    """Windows are in the grid's pixels."""

    job: Job
    sensor: str
    #: The layers that any scene has, and that most have, from which the masks are built.
    available: tuple[str, ...]
    usual: tuple[str, ...]
    #: The output's bands, by their common names.
    bands: tuple[str, ...]
    #: The bands that are read. The first ``spectral`` of them lie behind the output.
    reads: tuple[str, ...]
    spectral: int
    grid: Grid
    #: The output's pixel size over that of the finest band.
    coarsening: float
    #: The output image.
    window: Window
    #: The part of the grid that any scene covers, where clouds beyond the image can be seen.
    covered: Window
    #: The region in (column, row), as hexadecimal WKB. None for the scenes' whole extent.
    clip: str | None
    #: The sides of the squares that are composited, and of those that are classified.
    chunk: int
    tile: int
    #: That of the squares on which a mask that compares passes reads them.
    base_tile: int
    #: How many chunks fit in the job's memory at once, and the bytes of stack that each may hold.
    chunks_at_once: int
    stack_bytes: int
    passes: tuple[Pass, ...]
    periods: tuple[Period, ...]
    #: By scene id, where its finest band lies.
    extents: dict[str, Extent]
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...]
    history: History = History()
    #: What each chunk may hold of the passes round a period, for a fit through time.
    held_bytes: int = 0
    #: What all chunks together may hand on of the blocks that they share.
    #: The second name is that in the plans which release 0.2.0 stored.
    cache_bytes: int = Field(0, validation_alias=AliasChoices("cache_bytes", "remnant_bytes"))
    #: With ``--resampling bilinear``, how many pixels away a value may be drawn from.
    interpolated: int = 0
    #: How the scenes' values are read.
    decisions: tuple[Decision, ...] = ()
    #: By output band, the parsed term of each that is a formula.
    terms: dict[str, Any] = Field(default_factory=dict)
    class_rasters: ClassRasters = Field(default_factory=dict)
    #: The job's own masks and rules, each a ``Function``. Code is never put in the store.
    functions: tuple[Any, ...] = Field((), exclude=True)

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        return {name: Formula(term) for name, term in self.terms.items()}

    def computing(self, band: str) -> Formula | Index:
        """What makes an output band that is not read."""
        return self.formulas.get(band) or INDICES[band]

    def output(self, period: int) -> Output:
        """What the rules are told of the period's image."""
        formulas = self.formulas if self.job.index == "observations" else {}
        times = {number: self.passes[number].time for number in self.periods[period].passes}
        return Output(self.bands, formulas, self.reads, times)

    def holds_floats(self, rule: Rule) -> bool:
        """Whether the rule's chunks are float32 steps, since they may not fit int16."""
        return rule.gives.floats or bool(self.terms)

    @cached_property
    def period_of(self) -> dict[int, int]:
        """By a pass's number, that of its period."""
        return {number: at for at, period in enumerate(self.periods) for number in period.passes}

    @cached_property
    def number_of(self) -> dict[tuple[str, str], int]:
        """By a pass's name, its number."""
        return {each.name: number for number, each in enumerate(self.passes)}

    @property
    def made(self) -> list[int]:
        """The periods that get an image. One with no pass does if the job fills gaps."""
        fills = self.job.fill != "none" or self.job.fits_through_time
        return [
            n for n, each in enumerate(self.periods) if each.published and (fills or each.passes)
        ]

    @property
    def numbered(self) -> tuple[Pass, ...]:
        """Every pass by its number: the job's own, and then those that are only history."""
        return self.passes + self.history.passes

    @property
    def planes(self) -> tuple[str, ...]:
        """What a stack holds: the bands that are read, and then each observation's indices."""
        indices = (name for name in self.bands if name not in (*self.reads, *self.terms))
        return (*self.reads, *(indices if self.job.index == "observations" else ()))

    @property
    def has_flags(self) -> bool:
        """Whether some pixels may come from elsewhere than their rule, and so need a flag."""
        return self.job.water or self.job.fill != "none" or self.job.fits_through_time

    def estimates(self, rule: Rule) -> bool:
        """Whether the rule's image has estimated pixels, and so layers of errors and days."""
        return rule.takes.series or self.job.fill == "estimate"

    def days_from_target(self, period: int, number: int) -> float:
        """How many days after the period's target date, or else its middle, a pass was."""
        span = self.periods[period]
        target = span.target(self.job.target_date)
        ends = (target, target) if target else (span.start, span.end)
        return sum((self.passes[number].time.date() - each).days for each in ends) / 2

    def target_offset(self, period: int, number: int) -> float:
        """How long after the target date a pass was, as a share of the period's length."""
        span, target = self.periods[period], self.job.target_date
        day, length = self.passes[number].time.date(), (span.end - span.start).days + 1
        middle = datetime.combine(span.start, time()) + timedelta((length - 1) / 2)
        if target:  # it stands for that day of every year
            near = (
                datetime.combine(target, time())
                + timedelta(round(365.25 * (day.year + step - target.year)))
                for step in (-1, 0, 1)
            )
            middle = min(near, key=lambda each: abs(each.date() - day))
        return (datetime.combine(day, time()) - middle) / timedelta(min(length, 365))

    def scenes(self) -> Iterator[Scene]:
        return (scene for each in self.passes for scene in each.scenes)

    def mask_setup(self, store: Store) -> MaskSetup:
        metres = nominal_metres(self.grid.crs, self.grid.pixel)
        layers, own = (self.available, self.usual), (self.functions, self.class_rasters)
        return mask_setup(self.job, SENSORS[self.sensor], *layers, metres, *own, store)

    def masks(self, store: Store) -> list[Mask]:
        return build_masks(mask_names(self.job), self.mask_setup(store))

    def reader(self, store: Store) -> Reader:
        """It takes the nearest pixel, as masks always do."""
        reader = Reader(self.grid, store, self.coarsening)
        return reader.with_whole_footprints() if self.interpolated else reader

    def rules(self) -> list[Rule]:
        return build_rules(self.job, self.functions)
