"""A server for our own pages, and how their routes answer."""

import socket
import sys
import threading
import time
import webbrowser
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from importlib.resources.abc import Traversable
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any, Self

import uvicorn
from pydantic import ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import BaseRoute, Route
from starlette.types import ASGIApp

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io.locations import redact
from cloudfree.service.guard import Guard, url_of

_KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}

_OPENING_SECONDS, _CLOSING_SECONDS = 30, 2


def page_file(folder: Traversable, name: str) -> Response:
    """A page, a style sheet or a script that lies in a package's folder."""
    kind, file = _KINDS.get(Path(name).suffix), folder / Path(name).name
    if not kind or not file.is_file():
        raise HTTPException(404, "There is no such page.")
    return Response(file.read_bytes(), media_type=kind)


def _as_response(answer: Any) -> Response:
    if isinstance(answer, bytes):
        return Response(answer, media_type="application/octet-stream")
    return answer if isinstance(answer, Response) else JSONResponse(answer)


def get(path: str, answer: Callable[[Request], Any]) -> Route:
    """``answer`` runs in a thread, and gives a response, bytes, or what JSON can hold."""

    def endpoint(request: Request) -> Response:
        return _as_response(answer(request))

    return Route(path, endpoint)


def post(path: str, answer: Callable[[Request, bytes], Any], most_bytes: int) -> Route:
    """The same, with the request's body."""

    async def endpoint(request: Request) -> Response:
        length = request.headers.get("Content-Length", "")
        if not length.isdecimal() or "Transfer-Encoding" in request.headers:
            raise HTTPException(413, "The request does not say its length.")
        if int(length) > most_bytes:
            raise HTTPException(413, f"That is over the limit of {most_bytes / 2**20:g} MB.")
        return _as_response(await run_in_threadpool(answer, request, await request.body()))

    return Route(path, endpoint, methods=["POST"])


def _as_json(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return JSONResponse({"error": error.detail}, error.status_code)
    if isinstance(error, ValidationError):
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"])) or "The request"
        return JSONResponse({"error": f"{where}: {fault['msg']}."}, 400)
    return JSONResponse({"error": redact(error)}, 400 if isinstance(error, InputError) else 500)


def app_of(routes: Sequence[BaseRoute]) -> Starlette:
    """Every error is answered as ``{"error": text}``, which a page shows."""
    kinds = (HTTPException, ValidationError, CloudfreeError, Exception)
    app = Starlette(routes=routes, exception_handlers=dict.fromkeys(kinds, _as_json))
    app.router.redirect_slashes = False  # its address would lack the prefix of a proxy
    return app


def open_in_browser(address: str) -> None:
    """On Linux any user can read a browser's command line, so it is given a private file instead.

    That waits while the browser starts. The file is not in a hidden folder or in /tmp, which a
    browser that is installed as a snap cannot read.
    """
    if sys.platform != "linux":
        webbrowser.open(address)
        return
    with (
        suppress(OSError),  # the address has been printed too
        NamedTemporaryFile("w", prefix="cloudfree-", suffix=".html", dir=Path.home()) as page,
    ):
        page.write(f'<meta http-equiv="refresh" content="0; url={address}">')
        page.flush()
        if webbrowser.open(Path(page.name).as_uri()):
            time.sleep(_OPENING_SECONDS)


class PageServer:
    """Port 0 is any free one. A taken port is reported before any slow work begins."""

    def __init__(self, host: str, port: int) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host, port), family=family)
        except OSError as error:
            raise InputError(
                f"Cannot listen on {host}:{port} ({error.strerror}). Give another --port."
            ) from None
        # Or an answer's body waits 40 ms behind its headers.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.host, self.port = self._socket.getsockname()[:2]
        self.url = url_of(self.host, self.port)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._socket.close()

    @contextmanager
    def serving(self, app: ASGIApp, guard: Guard) -> Iterator[None]:
        """Answer in other threads, which see this one's context, until the block ends."""
        config = uvicorn.Config(
            guard.around(app),
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            loop="asyncio",
            timeout_graceful_shutdown=_CLOSING_SECONDS,
        )
        server = uvicorn.Server(config)
        arguments = (server.run, [self._socket])
        thread = threading.Thread(target=copy_context().run, args=arguments, daemon=True)
        thread.start()
        try:
            yield
        finally:
            server.should_exit = True
            thread.join(2 * _CLOSING_SECONDS)
