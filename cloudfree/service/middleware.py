"""What ``cloudfree serve`` adds to Prefect's server: the viewer's address, and retries.

The viewer has a process of its own, where drawing tiles cannot hold up the records of a run.

Most of Prefect's routes read and then write in one transaction. If anything else has written in
between, SQLite fails that transaction at once, whatever its time-out, and Prefect answers 503.
Prefect's own client sends the request again, but curl, a script or a browser does not.
"""

import asyncio
import random
import time

import httpx
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, StreamingResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

#: These are about one connection, or are added again by the server that answers.
_NOT_PASSED = {"connection", "keep-alive", "transfer-encoding", "date", "server"}

#: As long as Prefect lets SQLite wait for a lock in the cases where it can wait.
_MAX_WAIT = 60
_LONGEST_PAUSE_SECONDS = 0.1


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


class _Attempt:
    """One try at a request. It is given the body again, and an answer of 503 is held back."""

    def __init__(self, received: list[Message], receive: Receive, send: Send) -> None:
        self._received, self._receive, self._send, self._read = received, receive, send, 0
        self.held: list[Message] = []

    async def receive(self) -> Message:
        if self._read == len(self._received):
            self._received.append(await self._receive())
        self._read += 1
        return self._received[self._read - 1]

    async def send(self, message: Message) -> None:
        if self.held or message.get("status") == 503:
            self.held.append(message)
        else:
            await self._send(message)


class RetryWhileBusy:
    """ASGI middleware that repeats a request which failed because the database was busy."""

    def __init__(self, app: ASGIApp, max_wait: float = _MAX_WAIT) -> None:
        self._app, self._max_wait = app, max_wait

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        received: list[Message] = []
        deadline = time.monotonic() + self._max_wait
        while True:
            attempt = _Attempt(received, receive, send)
            try:
                # Routing writes into the scope, so each attempt has a copy.
                return await self._app(dict(scope), attempt.receive, attempt.send)
            except Exception:
                # Prefect answers 503 and then raises for just the faults that are safe to retry.
                if not attempt.held or time.monotonic() >= deadline:
                    raise
                attempt.held.clear()
            finally:
                for message in attempt.held:
                    await send(message)
            await asyncio.sleep(random.uniform(0, _LONGEST_PAUSE_SECONDS))
