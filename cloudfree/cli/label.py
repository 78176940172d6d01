"""``cloudfree label``."""

import sys
import threading
from contextlib import suppress
from typing import Annotated, Any

import typer

from cloudfree.cli.options import job_options
from cloudfree.jobs.files import build_job
from cloudfree.jobs.training import Labelling


@job_options(Labelling, leave_out=("source", "chunk", "memory", "max_size", "strict"))
def label(
    scene: Annotated[
        str, typer.Argument(help="One pass: a file, a folder, a glob or any --source.")
    ],
    **options: Any,
) -> None:
    """Label the clusters of one pass on a local web page, to train any model from."""
    from cloudfree.labelling.server import label_server
    from cloudfree.web.server import open_in_browser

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
