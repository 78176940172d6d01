"""Keeping requests for our own servers away from the proxy, which the providers still need.

Prefect's HTTP and websocket clients can be told that only through the environment. The processes
of runs and of local Dask workers then inherit it.
"""

import os
import re
import subprocess
import sys
import urllib.request
from contextlib import suppress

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
