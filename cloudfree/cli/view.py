"""``cloudfree view``."""

import signal
import sys
import threading
from contextlib import suppress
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
    import webbrowser

    from cloudfree.viewer.base_map import read_base_map
    from cloudfree.web.guard import Guard
    from cloudfree.web.server import PageServer

    tiles, guard = read_base_map(base_map), Guard.of_service(host, is_client=out is None)
    guard.check()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with PageServer(host, port) as server, suppress(KeyboardInterrupt):
        from cloudfree.viewer.app import output_app, service_app

        if out is None:
            from cloudfree.service.serving import announce_own_viewer
            from cloudfree.service.submitting import need_server

            need_server("view, with no output folder,")
            announce_own_viewer(server)
        with server.serving(service_app(tiles) if out is None else output_app(out, tiles), guard):
            print(f"{server.url}/", flush=True)
            print("Stop with Ctrl-C.", file=sys.stderr)
            if browser:
                webbrowser.open(server.url)
            threading.Event().wait()
