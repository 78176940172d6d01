"""``cloudfree serve``: a Prefect server, and the deployments and the viewer run beside it."""

import os
import signal
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import UUID

import requests
from prefect import serve as serve_deployments
from prefect.deployments.runner import RunnerDeployment
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)
from starlette.types import ASGIApp

from cloudfree.errors import InputError
from cloudfree.running.links import BESIDE_THE_UI, announce_viewer
from cloudfree.service.deployments import Described, read_deployments, register
from cloudfree.service.launch import check_server
from cloudfree.service.server import prefect_server
from cloudfree.service.submitting import need_server, ui_address
from cloudfree.text.locations import home, redact
from cloudfree.web.guard import Guard, is_loopback
from cloudfree.web.server import PageServer


class _Registered(RunnerDeployment):
    """Prefect's runner applies each deployment that it is given, which would undo users' edits."""

    id: UUID

    def apply(self, *args: Any, **kwargs: Any) -> UUID:
        return self.id

    async def aapply(self, *args: Any, **kwargs: Any) -> UUID:
        return self.id


def _register_all(deployments: Sequence[Described], in_pool: bool) -> Iterator[_Registered]:
    for each in deployments:
        known, warnings = register(each, in_pool)
        for warning in warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        yield _Registered(id=known, name=each.deployment.name, flow_name=each.deployment.flow_name)


def register_for_workers(deployments_file: Path | None) -> list[str]:
    """Put the deployments in their work pools. Returns their names."""
    deployments = read_deployments(deployments_file)
    need_server("register")
    return [each.full_name for each in _register_all(deployments, in_pool=True)]


@contextmanager
def _own_server(guard: Guard, port: int, viewer: ASGIApp) -> Iterator[str]:
    """The server passes the viewer's requests on, so that one port serves both."""
    guard.check()
    with PageServer(guard.host, port):
        pass
    login = {PREFECT_API_AUTH_STRING: guard.password} if guard.password else {}
    with (
        PageServer("127.0.0.1", 0) as pages,
        prefect_server(guard.host, port, home(), viewer=pages.url) as url,
        temporary_settings({PREFECT_API_URL: url} | login),
        pages.serving(viewer, guard),
    ):
        announce_viewer(BESIDE_THE_UI)
        yield f"{ui_address()}{BESIDE_THE_UI}/"


def _has_viewer(address: str) -> bool:
    with suppress(requests.RequestException):
        return requests.get(address, timeout=5).headers.get("X-Served-By") == "cloudfree"
    return False


def _free_server(host: str, port: int) -> PageServer:
    """The Prefect server that was joined is often on ``port`` itself."""
    for each in (port, min(port + 1, 65535)):
        with suppress(InputError):
            return PageServer(host, each)
    return PageServer(host, 0)


@contextmanager
def _joined_server(guard: Guard, port: int, viewer: ASGIApp) -> Iterator[str]:
    check_server()
    if _has_viewer(theirs := f"{ui_address()}{BESIDE_THE_UI}/"):
        yield theirs
        return
    if guard.lacks_password:
        print("Warning: With no password, the viewer stays on loopback.", file=sys.stderr)
        guard = Guard()
    with _free_server(guard.host, port) as pages, pages.serving(viewer, guard):
        yield announce_own_viewer(pages)


def announce_own_viewer(pages: PageServer) -> str:
    """Have later runs link to a viewer that has a port of its own. Returns its address."""
    named = pages.url if is_loopback(pages.host) else f"http://{socket.getfqdn()}:{pages.port}"
    address = (os.environ.get("CLOUDFREE_VIEWER_URL") or named).rstrip("/")
    announce_viewer(address)
    return f"{address}/"


def serve(host: str, port: int, deployments_file: Path | None, limit: int, viewer: ASGIApp) -> None:
    """Run until interrupted. Joins the configured server if there is one."""
    deployments = read_deployments(deployments_file)
    os.environ.setdefault("CLOUDFREE_OUT", str(Path("out").absolute()))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        joins = bool(get_current_settings().api.url)
        server = _joined_server if joins else _own_server
        address = stack.enter_context(server(Guard.of_service(host, joins), port, viewer))
        served = list(_register_all(deployments, in_pool=False))
        print(
            f"Prefect UI: {ui_address()}\nViewer:     {redact(address)}\n"
            f"Outputs:    {os.environ['CLOUDFREE_OUT']}\nPress Ctrl-C to stop.",
            flush=True,
        )
        serve_deployments(
            *served,
            pause_on_shutdown=False,
            print_starting_message=False,
            limit=limit,
            query_seconds=2,
        )
