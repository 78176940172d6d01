"""Keeping a busy SQLite database from failing the API's callers.

Most of Prefect's routes read and then write in one transaction. If anything else has written in
between, SQLite fails that transaction at once, whatever its time-out, and Prefect answers 503.
Prefect's own client sends the request again, but curl, a script or a browser does not.
"""

import asyncio
import random
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

#: As long as Prefect lets SQLite wait for a lock in the cases where it can wait.
_PATIENCE_SECONDS = 60
_LONGEST_PAUSE_SECONDS = 0.1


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

    def __init__(self, app: ASGIApp, patience: float = _PATIENCE_SECONDS) -> None:
        self._app, self._patience = app, patience

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        received: list[Message] = []
        deadline = time.monotonic() + self._patience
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
