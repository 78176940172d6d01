"""``cloudfree serve``: a Prefect server, and the deployments and the viewer run beside it."""

import os
import signal
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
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

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io.locations import home, redact
from cloudfree.service.connecting import needing_server, server_with_password, service_guard
from cloudfree.service.deployments import Described, read_deployments, register
from cloudfree.service.guard import Guard, is_loopback, password_file
from cloudfree.service.pages import PageServer
from cloudfree.service.runs import ui_address
from cloudfree.service.server import prefect_server
from cloudfree.tasks.launching import BESIDE_THE_UI, announce_viewer


class _Registered(RunnerDeployment):
    """Prefect's runner applies each deployment that it is given, which would undo users' edits."""

    id: UUID

    def apply(self, *args: Any, **kwargs: Any) -> UUID:
        return self.id

    async def aapply(self, *args: Any, **kwargs: Any) -> UUID:
        return self.id


class _Viewer(NamedTuple):
    address: str
    how_to_log_in: str = ""


def _register_all(deployments: Sequence[Described], in_pool: bool) -> Iterator[_Registered]:
    for each in deployments:
        known, warnings = register(each, in_pool)
        for warning in warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        yield _Registered(id=known, name=each.deployment.name, flow_name=each.deployment.flow_name)


def register_for_workers(deployments_file: Path | None) -> list[str]:
    """Put the deployments in their work pools. Returns their names."""
    deployments = read_deployments(deployments_file)
    with needing_server("register"):
        return [each.full_name for each in _register_all(deployments, in_pool=True)]


def _how_to_log_in(guard: Guard, url: str) -> str:
    """Nothing for a password of the user's own, which is never printed."""
    if not guard.is_saved:
        return ""
    return (
        f"Log in:     {guard.login_link(url)}\n"
        f"Password:   {guard.password} (kept in {password_file()})\n"
    )


@contextmanager
def _own_server(guard: Guard, port: int, viewer: ASGIApp) -> Iterator[_Viewer]:
    """The server passes the viewer's requests on, so that one port serves both."""
    guard.check()
    with PageServer(guard.host, port):
        pass
    locked = {"PREFECT_SERVER_API_AUTH_STRING": guard.password}
    with (
        PageServer("127.0.0.1", 0) as pages,
        prefect_server(guard.host, port, home(), locked, pages.url) as url,
        temporary_settings({PREFECT_API_URL: url, PREFECT_API_AUTH_STRING: guard.password}),
        pages.serving(viewer, guard),
    ):
        if guard.is_saved and not server_with_password(guard.host, port, guard.password):
            raise CloudfreeError(f"Another program has taken port {port}. Give another --port.")
        announce_viewer(BESIDE_THE_UI)
        yield _Viewer(f"{ui_address()}{BESIDE_THE_UI}/", _how_to_log_in(guard, ui_address()))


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
def _joined_server(guard: Guard, port: int, viewer: ASGIApp) -> Iterator[_Viewer]:
    if _has_viewer(theirs := f"{ui_address()}{BESIDE_THE_UI}/"):
        yield _Viewer(theirs)
        return
    if guard.lacks_password:
        print("Warning: With no password, the viewer stays on loopback.", file=sys.stderr)
        guard = Guard.of_service("127.0.0.1", "")
    with _free_server(guard.host, port) as pages, pages.serving(viewer, guard):
        address = announce_own_viewer(pages)
        yield _Viewer(address, _how_to_log_in(guard, address.removesuffix("/")))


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
        guard, server = service_guard(host), _own_server
        if get_current_settings().api.url:
            stack.enter_context(needing_server("serve"))
            server = _joined_server
        address, how_to_log_in = stack.enter_context(server(guard, port, viewer))
        served = list(_register_all(deployments, in_pool=False))
        print(
            f"{how_to_log_in}Prefect UI: {ui_address()}\nViewer:     {redact(address)}\n"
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
