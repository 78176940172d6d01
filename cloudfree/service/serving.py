"""``cloudfree serve``: a Prefect server, and the deployments run beside it."""

import ipaddress
import os
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from prefect import serve as serve_deployments
from prefect.deployments.runner import EntrypointType
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from cloudfree.errors import InputError
from cloudfree.service.launch import check_server
from cloudfree.service.server import prefect_server
from cloudfree.text.encodings import read_text
from cloudfree.text.limits import check_yaml
from cloudfree.text.locations import home, redact


def _deployments(path: Path | None) -> list[Any]:
    text = (
        read_text(path, "deployments file")
        if path
        else files("cloudfree.deployments").joinpath("prefect.yaml").read_text()
    )
    made = []
    try:
        check_yaml(text, str(path))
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
    login = {PREFECT_API_AUTH_STRING: password} if password else {}
    with (
        prefect_server(host, port, home()) as url,
        temporary_settings({PREFECT_API_URL: url} | login),
    ):
        yield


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
