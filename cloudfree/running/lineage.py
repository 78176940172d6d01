"""Telling Prefect which task follows which, so that its graph shows the chain.

Tasks hand their results on through the store, and all are given the run that ``search`` made. Left
to itself, Prefect would draw every task straight after the search.
"""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, TypeVar
from uuid import UUID

from prefect.client.schemas.objects import State, StateDetails
from prefect.context import FlowRunContext
from prefect.states import Completed

T = TypeVar("T")

#: Task runs, by their ids.
Ancestors = frozenset[UUID]
#: Runs a task on its arguments after some states, and returns its result and its run's id.
Caller = Callable[[Any, tuple[Any, ...], list[State[Any]]], tuple[Any, UUID]]

_MOST_EDGES = 64  # into one task; more cannot be told apart in the graph


def take_over_from(result: object) -> Ancestors:
    """The task that returned this. Prefect forgets it, and so draws no more edges of its own."""
    if not (flow := FlowRunContext.get()):
        return frozenset()
    known = flow.run_results.get(id(result))
    flow.run_results.clear()
    return frozenset(filter(None, [known and known[0].state_details.task_run_id]))


def call_here(task: Any, arguments: tuple[Any, ...], after: list[State[Any]]) -> tuple[Any, UUID]:
    """The ``Caller`` for this thread."""
    state = task(*arguments, wait_for=after, return_state=True)
    return state.result(), state.state_details.task_run_id


class Lineage:
    """Tasks that follow one another."""

    def __init__(self, *last: Ancestors) -> None:
        self.last: Ancestors = frozenset().union(*last)

    def call(self, task: Callable[..., T], *arguments: Any, caller: Caller = call_here) -> T:
        """Run a task after the last ones. It is then the last."""
        # Prefect asks for the data of what a task waits for, and takes None for lost data.
        after: list[State[Any]] = [
            Completed(data=True, state_details=StateDetails(task_run_id=each))
            for each in islice(sorted(self.last), _MOST_EDGES)
        ]
        result, own = caller(task, arguments, after)
        self.last = frozenset([own])
        return result

    def follow(self, tasks: Iterable[UUID]) -> None:
        """Go on from these tasks, which others have called, if there are any."""
        self.last = frozenset(tasks) or self.last
