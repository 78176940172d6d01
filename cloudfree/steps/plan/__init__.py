"""From a job to a plan: which passes, on which grid, in which chunks."""

from cloudfree.steps.plan.making import make_plan
from cloudfree.steps.plan.periods import Period
from cloudfree.steps.plan.record import Plan

__all__ = ["Period", "Plan", "make_plan"]
