"""From a job to a plan: which passes, on which grid, in which chunks."""

from cloudfree.plan.making import make_plan
from cloudfree.plan.periods import Period
from cloudfree.plan.record import Plan

__all__ = ["Period", "Plan", "make_plan"]
