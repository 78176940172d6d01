"""The commands that start a page or a server, or that talk to one."""

import json
import os
import re
import signal
import sys
import threading
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any
from uuid import UUID

import typer

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io.limits import Listener
from cloudfree.io.locations import absolute, redact
from cloudfree.jobs.composite import Job
from cloudfree.jobs.files import build_job
from cloudfree.jobs.selection import Selection, parse_bytes, parse_seconds
from cloudfree.jobs.training import Labelling
from cloudfree.ui.cli.options import Json, job_options

Host = Annotated[
    str,
    typer.Option(metavar="ADDRESS", help="Where to listen. Beyond loopback, a password is needed."),
]
BaseMap = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        envvar="CLOUDFREE_BASE_MAP",
        help="Tiles to show under the images: osm, or an address with {z}, {x} and {y}. By default "
        "there are none, and the map works offline.",
    ),
]

Submit = Annotated[
    bool, typer.Option("--submit", help="Queue the run on the Prefect server, and return.")
]
Key = Annotated[
    str | None,
    typer.Option(metavar="KEY", help="With --submit: the same key never starts a second run."),
]
EachRegion = Annotated[
    str | None,
    typer.Option(
        metavar="FIELD", help="One run for each feature of --region, named by this field."
    ),
]
Repeat = Annotated[
    str | None,
    typer.Option(metavar="RUN", help="Start from the job of a run's id or output folder."),
]
Deployments = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Your own copy of prefect.yaml.")
]


@job_options(Labelling, leave_out=("source", "chunk", "memory", "max_size", "strict"))
def label(
    scene: Annotated[
        str, typer.Argument(help="One pass: a file, a folder, a glob or any --source.")
    ],
    **options: Any,
) -> None:
    """Label the clusters of one pass on a local web page, to train any model from."""
    from cloudfree.service.pages import open_in_browser
    from cloudfree.ui.labelling.server import label_server

    job = build_job(Labelling, None, options | {"source": scene, "out": options["out"] or "labels"})
    print("Reading the scene and finding its clusters...", file=sys.stderr)
    with label_server(job) as server, suppress(KeyboardInterrupt):
        for warning in server.journal.image.plan.warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        print(server.url, flush=True)
        print(
            f"Every change is saved in {job.out}. Stop with Ctrl-C, and give that folder to "
            "cloudfree train as --labels.",
            file=sys.stderr,
        )
        if job.browser:
            open_in_browser(server.url)
        threading.Event().wait()


def view(
    out: Annotated[
        str | None,
        typer.Argument(
            help="A run's output folder, on disk or S3. Without it, all runs of the server in "
            "PREFECT_API_URL.",
            show_default=False,
        ),
    ] = None,
    port: Annotated[
        int, typer.Option("--port", metavar="PORT", min=0, max=65535, help="0 is any free one.")
    ] = 0,
    host: Host = "127.0.0.1",
    base_map: BaseMap = None,
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
) -> None:
    """Show a result on a map. Click a pixel to see its observations, and which were masked."""
    from cloudfree.service.guard import Guard, new_key
    from cloudfree.service.pages import PageServer, open_in_browser
    from cloudfree.ui.viewer.base_map import read_base_map

    tiles = read_base_map(base_map)
    if out is None:
        from cloudfree.service.connecting import needing_server, service_guard
        from cloudfree.service.serving import announce_own_viewer

        guard = service_guard(host)
    else:
        guard = Guard(host, os.environ.get("PREFECT_SERVER_API_AUTH_STRING", ""))
    guard.check()
    if guard.is_saved or not guard.password:
        guard = replace(guard, key=new_key())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with PageServer(host, port) as server, ExitStack() as stack, suppress(KeyboardInterrupt):
        from cloudfree.ui.viewer.app import output_app, service_app

        if out is None:
            stack.enter_context(needing_server("view, with no output folder,"))
            announce_own_viewer(server)
        with server.serving(service_app(tiles) if out is None else output_app(out, tiles), guard):
            print(guard.address(server.url), flush=True)
            print("Stop with Ctrl-C.", file=sys.stderr)
            if browser:
                open_in_browser(guard.address(server.url))
            threading.Event().wait()


def earlier_job(run: str, changes: dict[str, Any]) -> dict[str, Any]:
    """The options that ``--repeat`` stands for."""
    from cloudfree.jobs import derived

    if not re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", run):
        return derived.repeated(derived.job_of_output(run), changes)
    from cloudfree.service.runs import job_of_run

    return derived.repeated(job_of_run(UUID(run)), changes)


def start_runs(
    job: Job, field: str | None, submit: bool, key: str | None, as_json: bool, track: bool
) -> None:
    """Run or submit the job, or one for each region. A region that fails stops no other."""
    from cloudfree.jobs import derived
    from cloudfree.ui.api import calling

    def start(name: str, one: Job) -> dict[str, Any]:
        if not submit:
            summary = calling.run("composite", one, Listener(), track)
            return {"report": summary.get("report"), "summary": summary}
        from cloudfree.service.runs import submit as queue

        options = one.model_copy(update={"region": derived.inline_region(one)}).options()
        # If no folder was asked for, the service chooses one.
        if job.out == absolute("out", Path.cwd()):
            del options["out"]
        return queue(options, key and f"{key}:{name}".rstrip(":"))

    runs = []
    for name, one in derived.each_region(job, field) if field else [("", job)]:
        try:
            if isinstance(one, InputError):
                raise one
            runs.append({"region": name} | start(name, one))
        except CloudfreeError as error:
            if not field:
                raise
            runs.append({"region": name, "error": redact(error)})
        if not as_json:
            said = (
                f"failed: {runs[-1]['error']}"
                if "error" in runs[-1]
                else runs[-1].get("url") or runs[-1]["report"]
            )
            print(f"{name or 'Submitted'}: {said}", flush=True)
    if as_json:
        print(json.dumps({"runs": runs}, indent=1))
    if failed := [each["region"] for each in runs if "error" in each]:
        raise CloudfreeError(f"{len(failed)} of {len(runs)} regions failed: {', '.join(failed)}.")


def serve(
    port: Annotated[
        int,
        typer.Option(
            "--port", metavar="PORT", min=1, max=65535, help="The port of the UI and the API."
        ),
    ] = 4200,
    host: Host = "127.0.0.1",
    deployments: Deployments = None,
    limit: Annotated[int, typer.Option(metavar="RUNS", min=1, help="The most runs at once.")] = 2,
    base_map: BaseMap = None,
) -> None:
    """Start the Prefect UI and the viewer, and run jobs from them, from schedules and the API."""
    from cloudfree.service.serving import serve as run_service
    from cloudfree.ui.viewer.app import service_app
    from cloudfree.ui.viewer.base_map import read_base_map

    run_service(host, port, deployments, limit, service_app(read_base_map(base_map)))


def register(deployments: Deployments = None) -> None:
    """Put the deployments in a server's work pool, and keep what users have changed in its UI."""
    from cloudfree.service.serving import register_for_workers

    print(f"Registered {', '.join(register_for_workers(deployments))}.")


def store(
    location: Annotated[
        str | None, typer.Option("--store", metavar="STORE", help="A folder or an s3:// URL.")
    ] = None,
    older_than: Annotated[
        str | None, typer.Option(metavar="AGE", help="Prune what is older, such as 30d.")
    ] = None,
    max_size: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Prune the oldest down to, say, 20GB.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would be pruned.")] = False,
    as_json: Json = False,
) -> None:
    """Show what the store holds, and prune it by age or size."""
    from rich.filesize import decimal

    from cloudfree.io.store import Store, prune

    try:
        age = parse_seconds(older_than) if older_than else None
        if age and age < 3600:  # such as 6m, meant as months
            raise ValueError(f"{older_than!r} is under an hour. Give one such as 12h, 30d or 4w")
    except ValueError as error:
        raise InputError(f"--older-than: {error}.") from None
    try:
        most = parse_bytes(max_size, on_disk=True) if max_size else None
    except ValueError as error:
        raise InputError(f"--max-size: {error}.") from None
    url = Selection.from_options({"store": location}).store_url
    usage = prune(Store(url), age, most, dry_run)
    if as_json:
        json.dump(usage, sys.stdout, indent=1)
        return
    for kind, own in usage["kinds"].items():
        print(f"{kind:<14}{own['objects']:>10,}{decimal(own['bytes']):>12}")
    print(f"{url} holds {decimal(usage['bytes'])}.")
    if older_than or max_size:
        print(
            f"{'Would prune' if dry_run else 'Pruned'} {usage['pruned']['objects']:,} objects, "
            f"{decimal(usage['pruned']['bytes'])}."
        )
