"""``cloudfree serve``: a Prefect server, and the deployments run beside it."""

import ipaddress
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

import requests
import yaml
from prefect import serve as serve_deployments
from prefect.deployments.runner import EntrypointType
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.flows.embedded import RECORDING
from cloudfree.flows.launch import check_server
from cloudfree.locations import home, redact
from cloudfree.text import read_text

_START_SECONDS = 180


def _deployments(path: Path | None) -> list[Any]:
    text = (
        read_text(path, "deployments file")
        if path
        else files("cloudfree.deployments").joinpath("prefect.yaml").read_text()
    )
    made = []
    try:
        for each in yaml.safe_load(text)["deployments"]:
            module, _, name = each["entrypoint"].replace(":", ".").rpartition(".")
            schedules = [
                {
                    "active": one.get("active", True),
                    "schedule": {k: v for k, v in one.items() if k != "active"},
                }
                for one in each.get("schedules", [])
            ]
            deployment = getattr(import_module(module), name).to_deployment(
                each["name"],
                description=each.get("description"),
                parameters=each.get("parameters"),
                schedules=schedules or None,
                enforce_parameter_schema=each.get("enforce_parameter_schema", False),
                entrypoint_type=EntrypointType.MODULE_PATH,
            )
            made.append(deployment)
    except (yaml.YAMLError, KeyError, TypeError, ValueError, ImportError, AttributeError) as error:
        raise InputError(f"{path} is not like deployments/prefect.yaml: {error!r}.") from None
    return made


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


@contextmanager
def _own_server(host: str, port: int) -> Iterator[None]:
    password = os.environ.get("PREFECT_SERVER_API_AUTH_STRING", "")
    if not _is_loopback(host) and not password.partition(":")[2]:
        raise InputError(
            f"--host {host} lets other machines start runs, so it needs a password. Set "
            "PREFECT_SERVER_API_AUTH_STRING=name:password."
        )
    try:
        socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ).close()
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{port} ({error.strerror}). Give another --port."
        ) from None
    near = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    url, log = f"http://{near}:{port}/api", home() / "serve.log"
    log.parent.mkdir(parents=True, exist_ok=True)
    own = RECORDING | {
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_UI_STATIC_DIRECTORY": str(home() / f"ui-{port}"),
    }
    with log.open("w") as file:
        command = [
            sys.executable,
            "-P",
            "-m",
            "prefect",
            "server",
            "start",
            "--host",
            host,
            "--port",
            str(port),
        ]
        # In a session of its own, so that it outlives Ctrl-C long enough to record how runs ended.
        server = subprocess.Popen(
            command,
            env=own | dict(os.environ, PREFECT_API_URL=url),
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        _wait_for(server, url, log)
        with temporary_settings(
            {PREFECT_API_URL: url} | ({PREFECT_API_AUTH_STRING: password} if password else {})
        ):
            yield
    finally:
        server.terminate()
        try:
            server.wait(15)
        except subprocess.TimeoutExpired:
            server.kill()


def _wait_for(server: subprocess.Popen[bytes], url: str, log: Path) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(requests.RequestException):
            if requests.get(f"{url}/health", timeout=5, proxies={"http": ""}).ok:
                return
        time.sleep(0.2)
    raise CloudfreeError(f"The Prefect server did not start. See {log}.")


def serve(host: str, port: int, deployments_file: Path | None, limit: int) -> None:
    """Run until interrupted. Joins the configured server if there is one."""
    deployments = _deployments(deployments_file)
    os.environ.setdefault("CLOUDFREE_OUT", str(Path("out").absolute()))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        if not get_current_settings().api.url:
            stack.enter_context(_own_server(host, port))
        check_server()
        for deployment in deployments:
            deployment.apply()
        settings = get_current_settings()
        address = (
            str(settings.api.url).removesuffix("/api")
            if "prefect.cloud" not in str(settings.api.url)
            else settings.ui_url
        )
        print(
            f"Prefect UI: {redact(address)}\nOutputs:    {os.environ['CLOUDFREE_OUT']}\nPress "
            "Ctrl-C to stop.",
            flush=True,
        )
        serve_deployments(
            *deployments,
            pause_on_shutdown=False,
            print_starting_message=False,
            limit=limit,
            query_seconds=2,
        )
