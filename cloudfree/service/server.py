"""The Prefect server of ``cloudfree serve``, with its UI and scheduler, as a child process."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import requests

from cloudfree.errors import CloudfreeError
from cloudfree.service.connecting import exempt_from_proxy
from cloudfree.service.embedded import RECORDING, START_SECONDS, keep_password_out_of_log
from cloudfree.service.guard import Guard, url_of


@contextmanager
def prefect_server(
    host: str, port: int, folder: Path, settings: Mapping[str, str] | None = None, viewer: str = ""
) -> Iterator[str]:
    """Yield the API's address once it answers. ``folder`` takes its log and the UI's files.

    ``viewer`` is the address of the server that has the viewer's pages, if there is one.
    """
    url, log = f"{url_of(host, port)}/api", folder / "serve.log"
    exempt_from_proxy(urlsplit(url).hostname or host)
    folder.mkdir(parents=True, exist_ok=True)
    defaults = RECORDING | {
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_UI_STATIC_DIRECTORY": str(folder / f"ui-{port}"),
    }
    with log.open("w") as file:
        # In a session of its own, so that it outlives Ctrl-C long enough to record how runs ended.
        server = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, host, str(port), viewer],
            env={**defaults, **os.environ, **(settings or {}), "PREFECT_API_URL": url},
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        _wait_for(server, url, log)
        yield url
    finally:
        server.terminate()
        try:
            server.wait(15)
        except subprocess.TimeoutExpired:
            server.kill()


def _wait_for(server: subprocess.Popen[bytes], url: str, log: Path) -> None:
    deadline = time.monotonic() + START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(requests.RequestException):
            if requests.get(f"{url}/health", timeout=5).ok:
                return
        time.sleep(0.2)
    raise CloudfreeError(f"The Prefect server did not start. See {log}.")


def _serve(host: str, port: str, viewer: str) -> None:
    """As ``prefect server start``, which cannot be given a middleware."""
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    from cloudfree.service.middleware import Forward, RetryWhileBusy
    from cloudfree.tasks.launching import BESIDE_THE_UI

    settings, app = get_current_settings().server, RetryWhileBusy(create_app(final=True))
    password = settings.api.auth_string
    guard = Guard.of_service(host, password.get_secret_value()) if password else Guard(host)
    keep_password_out_of_log()
    uvicorn.run(
        guard.around(Forward(app, BESIDE_THE_UI, viewer) if viewer else app, is_prefect=True),
        host=host,
        port=int(port),
        timeout_keep_alive=settings.api.keepalive_timeout,
        ws_ping_interval=settings.api.websocket_ping_interval,
        ws_ping_timeout=settings.api.websocket_ping_timeout,
        log_level=settings.logging_level.lower(),
    )


if __name__ == "__main__":
    _serve(*sys.argv[1:])
