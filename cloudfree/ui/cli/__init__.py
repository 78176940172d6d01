"""The command line. Anything slow to import is imported inside the command that needs it."""

import atexit
import gc
import os
import sys
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io.locations import redact
from cloudfree.io.machine import tune_process
from cloudfree.jobs.assessment import Assessment
from cloudfree.jobs.composite import Classifying, Job
from cloudfree.jobs.files import build_job
from cloudfree.jobs.recipes import recipe_names, recipe_text
from cloudfree.jobs.selection import Selection
from cloudfree.jobs.training import Training
from cloudfree.ui.cli import service
from cloudfree.ui.cli.options import (
    ArrangedCommand,
    JobFile,
    Json,
    NoTrack,
    PlainGroup,
    Verbose,
    job_options,
    with_values_split,
)
from cloudfree.version import __version__

app = typer.Typer(
    cls=PlainGroup,
    help="Cloud-free composites from Sentinel-2, MODIS and Landsat.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_command = app.command(cls=ArrangedCommand)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"cloudfree {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None: ...


def _summary_of(command: str, job: Selection, verbose: bool, track: bool) -> dict[str, Any]:
    # Prefect and numba make a million objects that are never garbage, and walking them takes time.
    gc.disable()
    if command == "composite":
        tune_process()
    from cloudfree.ui.api import calling
    from cloudfree.ui.api.progress_bar import showing_progress

    calling.import_command(command, job, track)
    gc.freeze()
    gc.enable()
    with showing_progress(verbose) as listener:
        return calling.run(command, job, listener, track, verbose)


def _run(command: str, job: Selection, as_json: bool, verbose: bool, no_track: bool) -> None:
    summary = _summary_of(command, job, verbose, not no_track)
    from cloudfree.ui.cli import display

    display.show(command, summary, as_json)


@_command
@job_options(Job, leave_out=("train",))
def composite(
    job_file: JobFile = None,
    json: Json = False,
    verbose: Verbose = False,
    no_track: NoTrack = False,
    submit: service.Submit = False,
    idempotency_key: service.Key = None,
    each_region: service.EachRegion = None,
    repeat: service.Repeat = None,
    **options: Any,
) -> None:
    """Make a cloud-free image of a region, with a count of clear observations and a report."""
    if repeat and job_file:
        raise InputError("--repeat and a job file both give the job. Keep one.")
    if submit and no_track:
        raise InputError("--submit needs Prefect, and --no-track runs without it. Keep one.")
    job = build_job(Job, service.earlier_job(repeat, options) if repeat else job_file, options)
    if submit or each_region:
        service.start_runs(job, each_region, submit, idempotency_key, json, not no_track)
    else:
        _run("composite", job, json, verbose, no_track)


@_command
@job_options(Job, leave_out=("dry_run", "train"))
def search(job_file: JobFile = None, json: Json = False, **options: Any) -> None:
    """List a job's passes, their cloud cover, how their values are read, and the download."""
    _run("composite", build_job(Job, job_file, options | {"dry_run": True}), json, False, True)


@_command
@job_options(Classifying)
def classify(
    job_file: JobFile = None,
    json: Json = False,
    verbose: Verbose = False,
    no_track: NoTrack = False,
    **options: Any,
) -> None:
    """Write a raster of cloud, shadow, snow and water for each pass."""
    _run("classify", build_job(Classifying, job_file, options), json, verbose, no_track)


@_command
@job_options(Training)
def train(
    job_file: JobFile = None,
    json: Json = False,
    verbose: Verbose = False,
    no_track: NoTrack = False,
    **options: Any,
) -> None:
    """Train cloud classifiers, score them, and write model files for --mask."""
    _run("train", build_job(Training, job_file, options), json, verbose, no_track)


@_command
@job_options(Assessment)
def assess(
    job_file: JobFile = None,
    json: Json = False,
    verbose: Verbose = False,
    no_track: NoTrack = False,
    **options: Any,
) -> None:
    """Score masks, rank methods, test products on land cover, or estimate areas."""
    _run("assess", build_job(Assessment, job_file, options), json, verbose, no_track)


@_command
def recipes(
    name: Annotated[
        str | None, typer.Argument(help="A recipe to print, as a job file to edit.")
    ] = None,
) -> None:
    """List the methods that --recipe takes, or print one."""
    if name:
        print(recipe_text(name.lower()), end="")
        return
    for each in recipe_names():
        print(f"{each:<22}{recipe_text(each).splitlines()[0].removeprefix('# ')}")


@_command
def demo(
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", help="The folder for the scenes and the result.")
    ] = Path("cloudfree-demo"),
    json: Json = False,
    verbose: Verbose = False,
    no_track: NoTrack = False,
) -> None:
    """Make a composite and a gap-free year of real Sentinel-2 pixels, offline."""
    from cloudfree.ui.cli import demo_scenes, display

    print(demo_scenes.CREDIT, file=sys.stderr)
    summer = demo_scenes.prepare(out)
    composite, year = (
        _summary_of("composite", build_job(Job, job, {}), verbose, not no_track)
        for job in (summer, summer | demo_scenes.year(out))
    )
    display.show_demo(composite, year, json)


_command(service.label)
_command(service.view)
_command(service.serve)
_command(service.register)
_command(service.store)


def main() -> None:
    """Exit with 0 when done, 1 when the run failed, and 2 for bad input."""
    atexit.register(gc.freeze)  # or Python walks every object once more as it leaves
    try:
        app(with_values_split(sys.argv[1:]), prog_name="cloudfree")
    except CloudfreeError as error:
        print(f"Error: {redact(error)}", file=sys.stderr)
        _leave(2 if isinstance(error, InputError) else 1)
    except SystemExit as ending:
        _leave(ending.code)


def _leave(code: Any) -> NoReturn:
    """At once if the Prefect server was lost, since Prefect would go on calling it at exit."""
    launch = sys.modules.get("cloudfree.service.launch")
    if launch and launch.server_lost.is_set():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code or 0)
    sys.exit(code)
