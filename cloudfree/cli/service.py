"""``cloudfree serve``, ``register`` and ``store``, and starting many runs or remote ones."""

import json
import re
import sys
from pathlib import Path
from typing import Annotated, Any
from uuid import UUID

import typer

from cloudfree.cli.options import Json
from cloudfree.cli.view import BaseMap, Host
from cloudfree.errors import CloudfreeError, InputError
from cloudfree.jobs.composite import Job
from cloudfree.jobs.selection import Selection, parse_bytes, parse_seconds
from cloudfree.machine.limits import Listener
from cloudfree.text.locations import absolute, redact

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


def earlier_job(run: str, changes: dict[str, Any]) -> dict[str, Any]:
    """The options that ``--repeat`` stands for."""
    from cloudfree.jobs import derived

    if not re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", run):
        return derived.repeated(derived.job_of_output(run), changes)
    from cloudfree.service.submitting import job_of_run

    return derived.repeated(job_of_run(UUID(run)), changes)


def start_runs(
    job: Job, field: str | None, submit: bool, key: str | None, as_json: bool, track: bool
) -> None:
    """Run or submit the job, or one for each region. A region that fails stops no other."""
    from cloudfree.api import calling
    from cloudfree.jobs import derived

    def start(name: str, one: Job) -> dict[str, Any]:
        if not submit:
            summary = calling.run("composite", one, Listener(), track)
            return {"report": summary.get("report"), "summary": summary}
        from cloudfree.service import submitting

        options = one.model_copy(update={"region": derived.inline_region(one)}).options()
        # If no folder was asked for, the service chooses one.
        if job.out == absolute("out", Path.cwd()):
            del options["out"]
        return submitting.submit(options, key and f"{key}:{name}".rstrip(":"))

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
    from cloudfree.viewer.app import service_app
    from cloudfree.viewer.base_map import read_base_map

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

    from cloudfree.store import Store
    from cloudfree.store.pruning import prune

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
