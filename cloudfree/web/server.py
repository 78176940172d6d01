"""A port that is taken at once, and that serves an app later."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from typing import Self

import uvicorn
from starlette.types import ASGIApp

from cloudfree.errors import InputError
from cloudfree.web.guard import Guard

_CLOSING_SECONDS = 2


def url_of(host: str, port: int) -> str:
    """Where this machine reaches a server that listens there, with no slash at the end."""
    near = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    return f"http://{near}:{port}"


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
