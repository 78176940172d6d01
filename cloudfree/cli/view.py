"""``cloudfree view``."""

import os
import signal
import sys
import threading
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Annotated

import typer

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
    from cloudfree.viewer.base_map import read_base_map
    from cloudfree.web.guard import Guard, new_key
    from cloudfree.web.server import PageServer, open_in_browser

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
        from cloudfree.viewer.app import output_app, service_app

        if out is None:
            stack.enter_context(needing_server("view, with no output folder,"))
            announce_own_viewer(server)
        with server.serving(service_app(tiles) if out is None else output_app(out, tiles), guard):
            print(guard.address(server.url), flush=True)
            print("Stop with Ctrl-C.", file=sys.stderr)
            if browser:
                open_in_browser(guard.address(server.url))
            threading.Event().wait()
