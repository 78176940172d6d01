"""Running a finished job, for the command line and for Python alike."""

from importlib import import_module
from typing import Any

from cloudfree.errors import InputError
from cloudfree.io.limits import Listener
from cloudfree.io.locations import is_url
from cloudfree.jobs.composite import Job
from cloudfree.jobs.selection import PROVIDER_NAMES, Selection
from cloudfree.service import embedded


def import_command(name: str, job: Selection, track: bool) -> Any:
    """Import all that the job needs, and return its flow if it has one.

    The embedded server, if it will be needed, starts meanwhile. A dry run leaves no record.
    """
    if not track or getattr(job, "dry_run", False):
        import_module("cloudfree.pipeline.commands")
        return None
    if embedded.surely_needed():
        embedded.embedded_server()
    return getattr(import_module(f"cloudfree.flows.{name}"), name)


def _check_early(job: Job, track: bool) -> None:
    """Name the commonest mistakes without waiting for a server."""
    from cloudfree.sources.files import matching_paths
    from cloudfree.steps.plan.methods import check_names

    if job.dask and not track:
        raise InputError(
            f"--dask {job.dask} needs Prefect to send it the work. Leave out --dask or --no-track."
        )
    check_names(job)
    for source in job.sources:
        if not (is_url(source) or source in PROVIDER_NAMES or source.lower().endswith("json")):
            matching_paths(source)


def run(
    name: str, job: Selection, listener: Listener, track: bool = True, verbose: bool = False
) -> dict[str, Any]:
    """Run a command as a Prefect flow, or unless ``track`` in plain Python."""
    flow = import_command(name, job, track)
    from cloudfree.pipeline import commands, log
    from cloudfree.pipeline.run import limits_of
    from cloudfree.pipeline.runner import Runner

    command, limits = getattr(commands, name), limits_of(job)
    if getattr(job, "dry_run", False):
        return command(job, Runner(limits))
    if flow:
        from cloudfree.service.launch import check_job_size, launch

        check_job_size(job.model_dump(mode="json"))
    if isinstance(job, Job):
        _check_early(job, track)
    limits.listener = listener
    listener.watch(limits)

    def untracked() -> dict[str, Any]:
        with log.shown(verbose):
            return commands.run_command(command, job, Runner(limits))

    return launch(flow, job, limits, untracked, verbose) if flow else untracked()
