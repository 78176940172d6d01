"""Reaching a Prefect server: past the proxy, and with the saved password if it has that.

The providers still need the proxy. Prefect's HTTP and websocket clients can be kept from it only
through the environment, which the processes of runs and of local Dask workers then inherit.
"""

import os
import re
import secrets
import subprocess
import sys
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

import httpx
from prefect.client.orchestration import get_client
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io.locations import redact
from cloudfree.service.guard import (
    LOGIN,
    Guard,
    is_loopback,
    password_file,
    proof,
    saved_password,
    url_of,
)

_LOOPBACK = ("127.0.0.1", "localhost", "::1")


def exempt_from_proxy(host: str) -> None:
    """From now on, this process reaches that host and loopback directly."""
    proxies = urllib.request.getproxies()
    if not proxies.keys() - {"no"}:
        return
    exempt = [*_LOOPBACK, host]
    if not urllib.request.getproxies_environment():
        # These are the system's, which Python stops reading as soon as no_proxy is set.
        os.environ.update({f"{scheme}_proxy": url for scheme, url in proxies.items()})
        exempt += filter(None, map(_as_no_proxy, _system_exceptions()))
    listed = {name: os.environ.get(name, "") for name in ("no_proxy", "NO_PROXY")}
    for name in listed:
        before = listed[name] or listed[name.swapcase()]
        if before != "*":  # which means all hosts only when it stands alone
            os.environ[name] = ",".join(dict.fromkeys(filter(None, [*before.split(","), *exempt])))


def _system_exceptions() -> list[str]:
    """The hosts that the settings of Windows or macOS keep from the proxy."""
    with suppress(OSError):
        if sys.platform == "win32":
            import winreg

            settings = r"Software\Microsoft\Windows\CurrentVersion\Internet Settings"
            with winreg.OpenKey(winreg.HKEY_CURRENT_USER, settings) as key:
                return winreg.QueryValueEx(key, "ProxyOverride")[0].split(";")
        if sys.platform == "darwin":
            said = subprocess.run(["scutil", "--proxy"], capture_output=True, text=True).stdout
            return re.findall(r"^\s+\d+ : (\S+)$", said, re.MULTILINE)
    return []


def _as_no_proxy(pattern: str) -> str | None:
    """``*.example.org`` is ``.example.org``, and ``10.*`` is ``10.0.0.0/8``. Or else None."""
    pattern = pattern.strip()
    if network := re.fullmatch(r"(\d+(?:\.\d+){0,3})(?:(?:\.\*)+|/(\d+))", pattern):
        numbers = network[1].split(".")
        address = ".".join([*numbers, "0", "0", "0"][:4])
        return f"{address}/{network[2] or 8 * len(numbers)}"
    name = re.fullmatch(r"\*?([\w.-]+)", pattern)
    return name[1] if name else None


class ServerUnwellError(CloudfreeError):
    """The Prefect server answers, but only with errors. So its address is not mistyped."""


def service_guard(host: str) -> Guard:
    """With the password in Prefect's settings. One who joins a server may have it as a client."""
    settings = get_current_settings()
    given = settings.server.api.auth_string
    if not given and settings.api.url:
        given = settings.api.auth_string
    return Guard.of_service(host, given.get_secret_value() if given else "")


def server_with_password(host: str, port: int, password: str) -> str | None:
    """The address of the server there, if it proves that it has the password already.

    Any user of the machine may be listening on that port, so the password is not sent to find out.
    """
    challenge = secrets.token_hex(16)
    # The two meanings of localhost may be two users' servers.
    for each in ("127.0.0.1", "::1") if host == "localhost" else (host,):
        server = url_of(each, port)
        with suppress(httpx.HTTPError):
            asked = f"{server}{LOGIN}?challenge={challenge}"
            answer = httpx.get(asked, timeout=20, trust_env=False, verify=False)  # plain HTTP
            if secrets.compare_digest(answer.content, proof(password, server, challenge).encode()):
                return server
    return None


def _saved_login() -> dict[Any, str]:
    """The settings with which the configured server lets us in, if it is our own."""
    api = get_current_settings().api
    with suppress(ValueError):  # Prefect's client names what is wrong with an address
        url = urlsplit(api.url or "")
        if not (url.hostname and is_loopback(url.hostname)):
            return {}
        exempt_from_proxy(url.hostname)
        if api.auth_string or url.scheme != "http" or not (password := saved_password()):
            return {}
        if server := server_with_password(url.hostname, url.port or 80, password):
            return {PREFECT_API_URL: server + url.path, PREFECT_API_AUTH_STRING: password}
    return {}


@contextmanager
def logged_in() -> Iterator[None]:
    """In this block, Prefect's clients have what they need to reach the configured server."""
    with temporary_settings(_saved_login()):
        yield


@contextmanager
def needing_server(what: str) -> Iterator[None]:
    """Logged in to the configured server, for ``what`` the embedded one cannot do."""
    if not get_current_settings().api.url:
        raise InputError(
            f"{what} needs a server. Start `cloudfree serve`, and set PREFECT_API_URL to its "
            "address with /api added."
        )
    with logged_in():
        check_server()
        yield


def check_server() -> None:
    """Say so at once if the configured server does not answer, or does not let us in."""
    with get_client(sync_client=True) as client:
        if fault := client.api_healthcheck():
            is_there = isinstance(fault, httpx.HTTPStatusError) and fault.response.is_server_error
            raise (ServerUnwellError if is_there else CloudfreeError)(
                f"Cannot reach the Prefect server at {redact(client.api_url)} ({redact(fault)}). "
                "Start it, or unset PREFECT_API_URL to use the embedded one."
            )
        try:
            client.hello()  # unlike the health check, it needs the password
        except httpx.HTTPStatusError as error:
            if error.response.status_code == 401:
                raise CloudfreeError(
                    f"The Prefect server at {redact(client.api_url)} does not let you in. Set "
                    "PREFECT_API_AUTH_STRING to its name:password, or PREFECT_API_KEY for Prefect "
                    f"Cloud. `cloudfree serve` keeps its password in {password_file()}."
                ) from None
