"""What our apps' routes have in common: pages from a package, bodies, and errors as JSON."""

from collections.abc import Callable, Sequence
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import BaseRoute, Route

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.text.locations import redact

_KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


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
