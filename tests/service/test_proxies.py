"""Our own servers are reached directly, and all else through the proxy as before."""

import os
import urllib.request

import pytest
from requests.utils import get_environ_proxies

from cloudfree.service import connecting

PROXY = "http://127.0.0.1:9"


@pytest.fixture(autouse=True)
def _no_proxy_variables(monkeypatch):
    kept = {name: each for name, each in os.environ.items() if "_proxy" not in name.lower()}
    monkeypatch.setattr(os, "environ", kept)


def proxy_for(host):
    return get_environ_proxies(f"https://{host}/").get("https")


@pytest.mark.parametrize("name", ["no_proxy", "NO_PROXY"])
def test_the_users_exceptions_are_kept(name):
    os.environ.update({"HTTPS_PROXY": PROXY, name: "office.example"})
    connecting.exempt_from_proxy("127.0.0.2")
    direct = ["127.0.0.1", "127.0.0.2", "localhost", "office.example"]
    assert set(map(proxy_for, direct)) == {None}
    assert proxy_for("provider.example") == PROXY


@pytest.mark.parametrize("before", [{}, {"HTTPS_PROXY": PROXY, "no_proxy": "*"}])
def test_with_no_proxy_in_use_nothing_changes(before):
    os.environ.update(before)
    connecting.exempt_from_proxy("127.0.0.1")
    assert {name: each for name, each in os.environ.items() if "proxy" in name.lower()} == before


def test_the_systems_proxy_and_its_exceptions_stay_in_use(monkeypatch):
    def as_on_windows_and_macos():
        return urllib.request.getproxies_environment() or {"http": PROXY, "https": PROXY}

    monkeypatch.setattr(urllib.request, "getproxies", as_on_windows_and_macos)
    exceptions = ["*.office.example", " 192.0.2.*", "198.51/16", "<local>", ""]
    monkeypatch.setattr(connecting, "_system_exceptions", lambda: exceptions)
    connecting.exempt_from_proxy("127.0.0.1")
    direct = ["127.0.0.1", "stac.office.example", "192.0.2.7", "198.51.100.7"]
    assert set(map(proxy_for, direct)) == {None}
    assert proxy_for("provider.example") == proxy_for("203.0.113.7") == PROXY
