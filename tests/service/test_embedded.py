"""The Prefect server that a run starts for itself."""

import json
import os
import signal
import sqlite3
import subprocess
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import requests
from websockets.sync.client import connect

from cloudfree.errors import InputError
from cloudfree.io.locations import home
from cloudfree.service.embedded import EmbeddedServer
from tests.support import scenes
from tests.support.servers import BIN, cloudfree, wait_until


@pytest.fixture
def no_server(tmp_path_factory):
    folder = tmp_path_factory.getbasetemp() / "embedded"
    # Without NO_PROXY, as in an office. The tests' proxy does not answer.
    left_out = ("PREFECT_API_URL", "NO_PROXY", "no_proxy")
    kept = {name: value for name, value in os.environ.items() if name not in left_out}
    return kept | {"PREFECT_HOME": str(folder)}


def test_the_embedded_server_keeps_every_record_and_is_quiet(no_server, tmp_path):
    catalog, _ = scenes.write_series(tmp_path / "records", shape=(128, 128))
    done = cloudfree(
        "composite",
        "--source",
        catalog,
        "--mask",
        "scl",
        "--chunk",
        "16",
        "--bands",
        "red",
        env=no_server,
        cwd=tmp_path,
    )
    assert (done.returncode, done.stderr) == (0, "")
    with sqlite3.connect(Path(no_server["PREFECT_HOME"], "prefect.db")) as database:
        rows = database.execute(
            "SELECT t.name, t.state_type FROM task_run t JOIN flow_run f ON f.id = t.flow_run_id WHERE f.name = 'records'"
        ).fetchall()
    assert {state for _, state in rows} == {"COMPLETED"}
    steps = Counter(name.split()[0] for name, _ in rows)
    assert steps == dict.fromkeys(
        ("search", "download", "classify", "mask", "composite", "assess"), 1
    ) | {"publish": 2}


@pytest.mark.extended
def test_the_embedded_server_dies_with_a_killed_run(no_server, bolzano, tmp_path):
    command = [BIN / "cloudfree", "composite", "--source", bolzano, "--chunk", "16"]
    with subprocess.Popen(command, env=no_server, cwd=tmp_path) as process:
        children = wait_until(psutil.Process(process.pid).children, "the server")
        process.send_signal(signal.SIGKILL)
    wait_until(lambda: all(map(has_ended, children)), "the server to stop", 30)


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.extended
def test_the_embedded_server_lets_only_its_own_run_in(no_server, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", no_server["PREFECT_HOME"])
    monkeypatch.setenv("PREFECT_SERVER_LOGGING_LEVEL", "DEBUG")
    server = EmbeddedServer()
    try:
        url, login = f"{server.url()}/flows/filter", tuple(server.password.split(":"))
        assert requests.post(url).status_code == 401
        assert requests.post(url, auth=login).status_code == 200
        for foreign in ({"Origin": "http://other.example"}, {"Host": "other.example"}):
            assert requests.post(url, auth=login, headers=foreign).status_code == 403
        events = f"{server.url().replace('http', 'ws')}/events/in"
        with connect(
            events, subprotocols=["prefect"], additional_headers={"X": login[1]}
        ) as socket:
            socket.send(json.dumps({"type": "auth", "token": server.password}))
            assert json.loads(socket.recv(30)) == {"type": "auth_success"}
    finally:
        server.stop()
    assert login[1] not in (home() / "prefect-server.log").read_text()


def test_a_home_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "file/prefect"))
    with pytest.raises(InputError, match="Set PREFECT_HOME"):
        EmbeddedServer()
