"""Passing the viewer's requests on from the Prefect server, so that both have one address.

The viewer has a process of its own, where drawing tiles cannot hold up the records of a run.
"""

import httpx
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, StreamingResponse
from starlette.types import ASGIApp, Receive, Scope, Send

#: These are about one connection, or are added again by the server that answers.
_NOT_PASSED = {"connection", "keep-alive", "transfer-encoding", "date", "server"}


class Forward:
    """ASGI middleware that sends all under ``prefix`` to the server at ``url``."""

    def __init__(self, app: ASGIApp, prefix: str, url: str) -> None:
        self._app, self._prefix, self._url = app, prefix, httpx.URL(url)
        # Shorter than the five seconds after which the viewer closes an idle connection.
        limits = httpx.Limits(max_connections=None, keepalive_expiry=2)
        self._viewer = httpx.AsyncHTTPTransport(limits=limits, verify=False)  # it is plain HTTP

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["path"] == self._prefix:
            await RedirectResponse(f"{self._prefix}/")(scope, receive, send)
        elif scope["type"] == "http" and scope["raw_path"].startswith(f"{self._prefix}/".encode()):
            await self._forward(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    async def _forward(self, scope: Scope, receive: Receive, send: Send) -> None:
        asked, path = Request(scope, receive), scope["raw_path"][len(self._prefix) :]
        url = self._url.copy_with(raw_path=b"?".join(filter(None, (path, scope["query_string"]))))
        has_body = asked.method not in ("GET", "HEAD")
        body = asked.stream() if has_body else None
        try:
            answer = await self._viewer.handle_async_request(
                httpx.Request(asked.method, url, headers=scope["headers"], content=body)
            )
        except httpx.TransportError:
            return await PlainTextResponse("The viewer does not answer.", 502)(scope, receive, send)
        headers = {key: each for key, each in answer.headers.items() if key not in _NOT_PASSED}
        try:
            passed = StreamingResponse(answer.aiter_raw(), answer.status_code, headers)
            await passed(scope, receive, send)
        finally:
            await answer.aclose()
