"""The password that is made for a user who has set none."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from cloudfree.errors import InputError
from cloudfree.service.connecting import logged_in
from cloudfree.service.guard import Guard, ensure_password, password_file, saved_password
from cloudfree.service.middleware import Forward
from cloudfree.service.pages import PageServer, app_of


@pytest.fixture(autouse=True)
def _own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("CLOUDFREE_HOME", str(tmp_path / "home"))


def test_it_is_made_once_and_only_its_owner_can_read_it():
    with ThreadPoolExecutor(8) as pool:
        (made,) = set(pool.map(lambda _: ensure_password(), range(8)))
    assert password_file().read_text() == f"{made}\n"
    assert password_file().stat().st_mode & 0o777 == 0o600
    password_file().chmod(0o644)
    assert not saved_password()
    with pytest.raises(InputError, match="only you can read"):
        ensure_password()


def test_the_users_own_password_wins():
    assert Guard.of_service("127.0.0.1", "team:own") == Guard(password="team:own")
    assert Guard.of_service("0.0.0.0", "").lacks_password
    assert not password_file().exists()


def test_it_is_sent_only_to_the_server_that_has_it(web):
    def sent_to(url):
        with temporary_settings({PREFECT_API_URL: f"{url}/api"}), logged_in():
            api = get_current_settings().api
            return api.url, api.auth_string and api.auth_string.get_secret_value()

    guard, app = Guard.of_service("127.0.0.1", ""), app_of([])
    with (
        PageServer("127.0.0.1", 0) as ours,
        ours.serving(app, guard),
        PageServer("127.0.0.1", 0) as relay,
        relay.serving(Forward(app, "", ours.url), Guard()),
    ):
        for host in ("127.0.0.1", "localhost"):
            assert sent_to(f"http://{host}:{ours.port}") == (f"{ours.url}/api", guard.password)
        assert requests.get(f"{relay.url}/login?challenge=1").ok
        assert sent_to(relay.url) == (f"{relay.url}/api", None)
    assert sent_to(web.url) == (f"{web.url}/api", None)
