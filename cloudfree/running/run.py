"""The small record that tasks pass in place of a plan."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import lru_cache
from uuid import uuid4

from cloudfree.errors import CloudfreeError
from cloudfree.plan import Plan
from cloudfree.plugins.functions import Function
from cloudfree.products.staging import StagedOutput
from cloudfree.running.terms import Terms, visiting
from cloudfree.steps import Workspace
from cloudfree.store import make_key, open_store


@dataclass(frozen=True)
class Run:
    """Where a plan is stored, and the scenes that turned out to be unreadable."""

    store: str
    plan: str
    without: tuple[str, ...] = ()
    terms: Terms | None = None
    #: The plan's own masks and rules, which travel with the tasks.
    functions: tuple[Function, ...] = ()
    #: Names the hidden folder in which this run's outputs wait.
    draft_id: str = field(default_factory=lambda: uuid4().hex[:12])

    @classmethod
    def save(cls, plan: Plan) -> "Run":
        text = plan.model_dump_json()
        key, terms = make_key("plans", text), Terms.of(plan.job)
        run = cls(plan.job.store_url, key, terms=terms, functions=plan.functions)
        open_store(run.store).put(run.plan, {}, text.encode())
        return run

    def at_work(self) -> AbstractContextManager[None]:
        """Keep to the run's terms in this block, on whichever machine."""
        return visiting(self.draft_id, self.terms) if self.terms else nullcontext()

    @property
    def workspace(self) -> Workspace:
        return _workspace(self)

    @property
    def out(self) -> StagedOutput:
        return StagedOutput(self.workspace.plan.job.out, self.draft_id)


@lru_cache(maxsize=4)
def _plan(url: str, key: str) -> Plan:
    stored = open_store(url).get(key)
    if stored is None:
        raise CloudfreeError(
            f"The run's plan is not in the store {url}. Run the job again; with Dask, on a store "
            "that all workers share."
        )
    return Plan.model_validate_json(bytes(stored.payload))


@lru_cache(maxsize=8)
def _workspace(run: Run) -> Workspace:
    plan = _plan(run.store, run.plan).model_copy(update={"functions": run.functions})
    return Workspace.open(plan, open_store(run.store), run.without)
