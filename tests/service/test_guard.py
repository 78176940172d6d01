"""Who the server core lets in."""

import sys
import webbrowser
from pathlib import Path
from urllib.request import urlopen

import pytest
import requests

from cloudfree.errors import InputError
from cloudfree.service.guard import Guard
from cloudfree.service.pages import PageServer, app_of, get, open_in_browser, post

OPEN, LOCKED = Guard(), Guard("0.0.0.0", "team:sésame")
LOGIN = (b"team", "sésame".encode())


@pytest.mark.parametrize(
    ("guard", "headers", "login", "status"),
    [
        (OPEN, {}, None, 200),
        (OPEN, {"Host": "localhost:9000", "Origin": "http://localhost:9000"}, None, 200),
        (OPEN, {"Host": "[::1]:9000"}, None, 200),
        (OPEN, {"Host": "other.example"}, None, 403),
        (OPEN, {"Host": "127.0.0.1.other.example"}, None, 403),
        (OPEN, {"Host": "[::1"}, None, 403),
        (OPEN, {"Origin": "http://127.0.0.1:1"}, None, 403),
        (OPEN, {"Origin": "null"}, None, 403),
        (Guard(password="team:sésame"), {}, None, 401),
        (LOCKED, {"Host": "maps.example"}, None, 401),
        (LOCKED, {"Host": "maps.example"}, ("team", "wrong"), 401),
        (LOCKED, {"Host": "maps.example", "Origin": "https://maps.example"}, LOGIN, 200),
        (LOCKED, {"Host": "maps.example", "Origin": "http://other.example"}, LOGIN, 403),
    ],
)
def test_hosts_origins_and_passwords(guard, headers, login, status):
    asked = []
    app = app_of([post("/", lambda request, body: asked.append(body), 10)])
    with PageServer("127.0.0.1", 0) as server, server.serving(app, guard):
        assert requests.post(server.url, b"x", headers=headers, auth=login).status_code == status
    assert asked == [b"x"] * (status == 200)


def test_the_cookie_of_a_login_allows_only_looking():
    app = app_of([get("/", lambda _: "seen"), post("/", lambda request, body: None, 10)])
    guard = Guard(password="admin:made", is_saved=True)
    with PageServer("127.0.0.1", 0) as server, server.serving(app, guard):
        assert not requests.post(f"{server.url}/login", auth=("admin", "wrong")).cookies
        cookies = requests.post(f"{server.url}/login", auth=("admin", "made")).cookies
        assert requests.get(server.url, cookies=cookies).json() == "seen"
        assert requests.post(server.url, b"x", cookies=cookies).status_code == 401
        assert (
            requests.get(server.url, cookies=dict.fromkeys(cookies.keys(), "x")).status_code == 401
        )


def test_a_printed_address_is_all_that_a_program_or_a_browser_needs(browser):
    app, guard = app_of([get("/", lambda _: "seen")]), Guard("127.0.0.1", "admin:made", True, "key")

    def visit(page):
        page.goto(guard.address(server.url))
        page.wait_for_url(f"{server.url}/")
        return page.inner_text("pre")

    with PageServer("127.0.0.1", 0) as server, server.serving(app, guard):
        assert requests.get(guard.address(server.url)).json() == "seen"
        assert requests.get(f"{server.url}/keys/").status_code == 401
        assert browser(visit) == '"seen"'


@pytest.mark.skipif(sys.platform != "linux", reason="only there are command lines public")
def test_a_browser_gets_no_key_on_its_command_line(monkeypatch, tmp_path):
    def opening(address):
        (file,) = tmp_path.iterdir()
        with urlopen(address) as page:
            given.extend([address == file.as_uri(), file.stat().st_mode & 0o777, page.read()])

    given = []
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    monkeypatch.setattr(webbrowser, "open", opening)
    open_in_browser("http://127.0.0.1:9/key/")
    assert given[:2] == [True, 0o600]
    assert b"url=http://127.0.0.1:9/key/" in given[2]
    assert not list(tmp_path.iterdir())


def test_a_long_body_and_a_taken_port_are_refused():
    app = app_of([post("/", lambda request, body: None, 10)])
    with PageServer("127.0.0.1", 0) as server, server.serving(app, OPEN):
        assert requests.post(server.url, b"x" * 11).status_code == 413
        with pytest.raises(InputError, match="Give another --port"):
            PageServer("127.0.0.1", server.port)
