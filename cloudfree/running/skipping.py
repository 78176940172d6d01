"""Going on without the scenes that cannot be read."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from prefect import get_run_logger

from cloudfree.errors import SceneError
from cloudfree.plan.inputs import check_faults
from cloudfree.running.run import Run
from cloudfree.running.tasks import SOURCE_ATTEMPTS
from cloudfree.sensors.scene import Skipped

T = TypeVar("T")


class SceneSkipper:
    """A scene that fails anywhere is left out everywhere, so that it leaves no seam."""

    def __init__(self, run: Run) -> None:
        #: The run without the scenes that have failed so far.
        self.run = run
        #: By scene id, why it was left out.
        self.failed: dict[str, str] = {}
        self._lock = threading.Lock()

    def attempt(self, work: Callable[[Run], T]) -> T:
        """Call ``work``, again and again, leaving out each scene that it cannot read."""
        while True:
            try:
                return work(self.run)
            except SceneError as error:
                self._leave_out(error)

    def _leave_out(self, error: SceneError) -> None:
        plan = self.run.workspace.plan
        with self._lock:
            for scene, reason in error.reasons.items():
                if scene not in self.failed:
                    self.failed[scene] = f"{reason} (tried {SOURCE_ATTEMPTS} times)"
                    get_run_logger().warning("Skipped %s: %s", scene, self.failed[scene])
            self.run = replace(self.run, without=tuple(sorted(self.failed)))
            # A scene that is only history fails no job.
            own = [scene for scene in self.failed if scene in plan.extents]
            faulty = [Skipped(id=scene, reason=self.failed[scene]) for scene in own]
        check_faults(plan.job, len(plan.extents) - len(faulty), [*plan.skipped, *faulty])
