"""Hosts that throttle or go down, be they a source's, the store's or Prefect's."""

import json
import os
import re
import signal
import subprocess
import threading
import time
from collections import Counter
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io import hosts
from cloudfree.io.limits import Listener, RunLimits
from tests.support import scenes, servers
from tests.support.results import read, reduced
from tests.support.web import Reply

JOB = {"bands": "red", "mask": "scl", "chunk": 96}


@pytest.fixture
def served(web):
    """A remote catalogue whose tiles lie beyond the first request, and its median."""
    reds = scenes.write_series(web.root, shape=(192, 192))[1]
    return f"{web.url}/catalog.json", reduced(np.nanmedian, reds)


class Heard(Listener):
    def __init__(self):
        self.told, self.steps = [], {}

    def stage(self, name, total=None):
        self.steps[name] = self._own = []

    def advance(self, steps):
        self._own.append(steps)

    def tell(self, text):
        self.told.append(text)


@pytest.fixture
def heard(monkeypatch):
    monkeypatch.setattr(hosts, "QUIET_SECONDS", 0.3)
    listener = Heard()
    monkeypatch.setattr(
        "cloudfree.ui.api.commands.showing_in_notebook", lambda: nullcontext(listener)
    )
    return listener


def outage(web, reply, after, requests):
    """Once so many requests for files have come, refuse so many of any kind. Lists their times.

    They are counted and not timed, since a busy machine could sit out a short outage.
    """
    refused = []

    def answer(request):
        if len(web.fetched()) > after and len(refused) < requests:
            refused.append(time.monotonic())
            return reply
        return None

    web.intercept = answer
    return refused


@pytest.mark.parametrize(
    ("reply", "after"),
    [(Reply(503), 2), (Reply(429), 25), (Reply(500), 25), (Reply(206, b"ab", cut=1), 25)],
    ids=["503 in the search", "429", "500", "dropped"],
)
def test_an_outage_is_waited_out_gently(run, web, served, heard, reply, after):
    refused = outage(web, reply, after, hosts.CONNECTIONS + 7 + 5)
    result = run(served[0], **JOB, strict=True)
    assert_array_equal(result.image[0], served[1])
    # After those in flight and seven ever longer pauses, each waits for 0.14 s at least.
    assert np.diff(refused[hosts.CONNECTIONS + 7 :]).min() >= 0.14
    name = web.url.removeprefix("http://")
    assert heard.told[0].startswith(f"Waiting for {name}, for up to 30 min: ")
    assert heard.told[-1] == f"Going on with {name}."


@pytest.mark.parametrize("part", ["", "20210603"], ids=["the host", "one scene"])
def test_past_the_longest_wait_the_run_fails_and_keeps_its_work(run, web, tmp_path, part):
    reds = scenes.write_series(web.root, shape=(128, 1024))[1]
    source, job = f"{web.url}/catalog.json", JOB | {"chunk": 64}

    def is_down(request):
        return part in request.path and any(tmp_path.glob("store/counts/*/*"))

    web.intercept = lambda request: Reply(503) if is_down(request) else None
    with pytest.raises(CloudfreeError, match=r"throttling or down \(HTTP 503.*--max-wait"):
        run(source, **job, max_wait="1s")
    assert not list(tmp_path.glob("out*/*"))
    web.intercept = lambda request: None
    healed = run(source, **job)
    assert healed["chunks"]["cached"] > 0
    assert_array_equal(healed.image[0], reduced(np.nanmedian, reds))


def test_a_pause_that_is_too_long_is_not_begun(run, web, served):
    outage(web, Reply(429, headers={"Retry-After": 7200}), 2, 60)
    with pytest.raises(CloudfreeError, match="a pause of 120 min asked for"):
        run(served[0], **JOB)


def test_the_requests_in_flight_shrink_to_what_the_host_takes(web):
    from cloudfree.io import http

    slots = threading.Semaphore(3)

    def crowded(request):
        if not slots.acquire(blocking=False):
            return Reply(429)
        time.sleep(0.01)
        slots.release()
        return Reply()

    web.intercept = crowded
    limits = RunLimits(60)
    limits.map(http.send, [http.Request("GET", web.url, limits)] * 200, 32)
    assert sum(each.status == 429 for each in web.log) < 100


def test_an_address_that_never_answers_is_not_waited_for(run):
    with pytest.raises(CloudfreeError, match=r"Cannot open the source .*could not connect"):
        run(f"http://127.0.0.1:{servers.free_port()}/catalog.json")


@pytest.mark.parametrize("value", ["30", "soon", "-5m"])
def test_a_wait_needs_its_unit(run, tmp_path, value):
    with pytest.raises(InputError, match=r"--max-wait.*such as 90s"):
        run(tmp_path, max_wait=value)


def test_the_store_is_waited_for(run, web, served, s3, s3_server, heard):
    restarts, once = [], threading.Lock()

    def restart(request):
        if len(web.fetched()) >= 25 and once.acquire(blocking=False):
            s3_server.stop()
            restarts.append(threading.Timer(2, s3_server.start))
            restarts[0].start()

    web.intercept = restart
    result = run(served[0], **JOB, store=f"{s3}/store", strict=True)
    restarts[0].join()
    assert_array_equal(result.image[0], served[1])
    assert heard.told[0].startswith("Waiting for s3://data")


def test_a_server_without_ranges_sends_each_file_once(run, web, served):
    web.intercept = lambda request: (
        Reply(200, (web.root / request.path[1:]).read_bytes())
        if (web.root / request.path[1:]).is_file() and request.method == "GET"
        else None
    )
    result = run(served[0], **JOB)
    assert_array_equal(result.image[0], served[1])
    files = list(web.root.glob("*/*.tif"))
    assert len(web.fetched()) == len(files)
    assert result["download_bytes"] == sum(path.stat().st_size for path in files)


def test_one_chunk_moves_the_bar_bit_by_bit(run, served, heard):
    run(served[0], bands="red", mask="scl")
    steps = heard.steps["Compositing"]
    assert sum(steps) == pytest.approx(1)
    assert len(steps) > 20
    assert max(steps) < 0.2


@pytest.mark.parametrize("interrupted", [False, True])
@pytest.mark.extended
def test_the_image_is_finished_when_the_prefect_server_dies(web, served, tmp_path, interrupted):
    """The embedded server, which is the command's own child."""
    import psutil

    def kill_server(request):
        if len(web.fetched()) >= 25:
            for child in psutil.Process(process.pid).children():
                child.kill()
            if interrupted and once.acquire(blocking=False):
                process.send_signal(signal.SIGINT)

    web.intercept, once = kill_server, threading.Lock()
    places = ["--store", tmp_path / "store", "--out", tmp_path / "out"]
    command = [
        servers.BIN / "cloudfree",
        "composite",
        "--source",
        served[0],
        "--mask",
        "scl",
        "--json",
        *places,
    ]
    env = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
    env["PREFECT_CLIENT_MAX_RETRIES"] = "0"  # or each of six calls takes ten seconds to fail
    process = subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    try:
        printed, said = process.communicate(timeout=200)
    finally:
        process.kill()
    assert "Traceback" not in said
    assert (process.returncode == 0) == (tmp_path / "out/summary.json").exists() != interrupted, (
        said
    )
    if interrupted:
        return
    summary = json.loads(printed)
    assert summary["chunks"] == {"computed": 1, "cached": 0}
    assert "The Prefect server at http://127.0.0.1:" in summary["warnings"][-1]
    assert_array_equal(read(summary["products"][0]["image"])[0], served[1])


@pytest.mark.parametrize(
    "refused", ["/", "/artifacts|/set_state"], ids=["all", "from the start on"]
)
def test_a_server_that_keeps_answering_503_does_not_stop_the_run(
    prefect_server, web, tmp_path, refused
):
    def pass_on(request):
        if re.search(refused, request.path):
            return Reply(503)
        path = request.path.removeprefix("/api")
        return Reply(307, headers={"Location": f"{prefect_server}{path}?{request.query}"})

    web.intercept, (source, reds) = pass_on, scenes.write_series(tmp_path / "in")
    env = os.environ | {"PREFECT_API_URL": f"{web.url}/api", "PREFECT_CLIENT_MAX_RETRIES": "0"}
    done = servers.cloudfree(
        "composite", "--source", source, "--mask", "scl", "--json", env=env, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert f"The Prefect server at {web.url}/api stopped answering" in summary["warnings"][-1]
    assert_array_equal(read(summary["products"][0]["image"])[0], reduced(np.nanmedian, reds))
    assert any("/set_state" in each.path for each in web.log) == (refused != "/")


def test_files_that_all_fail_are_an_outage_though_their_catalogue_answers(run, web, served):
    def answer(request):
        asked = Counter(each.path for each in web.log if each.status == 502)
        is_down = max(asked.values(), default=0) <= hosts.ATTEMPTS
        return Reply(502) if ".tif" in request.path and is_down else None

    web.intercept = answer
    assert_array_equal(run(served[0], **JOB, strict=True).image[0], served[1])
    assert sum(each.status == 502 for each in web.log) > hosts.ATTEMPTS
