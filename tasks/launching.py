"""What a flow run is told of where it was started: by the command line or Python, or a server."""

from dataclasses import dataclass
from typing import Any

from prefect.context import FlowRunContext
from prefect.runtime import flow_run
from prefect.task_runners import ThreadPoolTaskRunner
from prefect.variables import Variable

from cloudfree.io.limits import RunLimits

#: The viewer of ``cloudfree serve``. As a link, it works under any name that the server has.
BESIDE_THE_UI = "/viewer"
#: The variable on the Prefect server, which every worker can read.
_VARIABLE = "cloudfree_viewer"


@dataclass
class Launch:
    """What a caller in this process shares with its flow run. A flow's parameters are only JSON."""

    limits: RunLimits
    #: The viewer's address, for a server that has not been told of one.
    viewer: str | None = None
    #: Once the work is done. Prefect hands it back only while its server answers.
    summary: dict[str, Any] | None = None


class LaunchedThreads(ThreadPoolTaskRunner[Any]):
    """Prefect's usual task runner, which carries a ``Launch`` into the flow run."""

    def __init__(self, launch: Launch) -> None:
        super().__init__()
        self.launch = launch

    def duplicate(self) -> "LaunchedThreads":
        return LaunchedThreads(self.launch)


def this_launch() -> Launch | None:
    """None if a server or another flow started this flow run."""
    runner = getattr(FlowRunContext.get(), "task_runner", None)
    return runner.launch if isinstance(runner, LaunchedThreads) else None


def announce_viewer(address: str) -> None:
    """Tell later runs on this server."""
    Variable.set(_VARIABLE, address, overwrite=True)


def map_of_this_run() -> str | None:
    """Its address, with a slash at the end. None if the server has no viewer."""
    viewer = ((launch := this_launch()) and launch.viewer) or Variable.get(_VARIABLE)
    return f"{viewer}/runs/{flow_run.id}/" if viewer else None
