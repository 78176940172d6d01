"""A port that is taken at once, and that serves an app later."""

import socket
import sys
import threading
import time
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Self

import uvicorn
from starlette.types import ASGIApp

from cloudfree.errors import InputError
from cloudfree.web.guard import Guard, url_of

_OPENING_SECONDS, _CLOSING_SECONDS = 30, 2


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
