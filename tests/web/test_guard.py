"""Who the server core lets in."""

import pytest
import requests

from cloudfree.errors import InputError
from cloudfree.web.guard import Guard
from cloudfree.web.routes import app_of, post
from cloudfree.web.server import PageServer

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


def test_a_long_body_and_a_taken_port_are_refused():
    app = app_of([post("/", lambda request, body: None, 10)])
    with PageServer("127.0.0.1", 0) as server, server.serving(app, OPEN):
        assert requests.post(server.url, b"x" * 11).status_code == 413
        with pytest.raises(InputError, match="Give another --port"):
            PageServer("127.0.0.1", server.port)
