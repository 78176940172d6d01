"""The product as a service: ``cloudfree serve``."""

import json
import os
import re
import signal
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from datetime import date

import numpy as np
import psutil
import pytest
import rasterio
import requests
from numpy.testing import assert_array_equal
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from cloudfree.io.folder import Folder
from cloudfree.jobs.composite import Job
from cloudfree.outputs.folder_names import folder_for
from cloudfree.steps.plan.periods import scheduled_window
from tests.support import scenes, servers
from tests.support.results import reduced
from tests.support.servers import BIN, cloudfree, wait_until
from tests.support.service import DEPLOYMENTS, Service


@pytest.mark.parametrize(
    ("period", "look_back", "day", "expected"),
    [
        ("month", 0, "2024-03-01", ("2024-02-01", "2024-02-29")),
        ("month", 40, "2024-01-03", ("2023-11-01", "2023-12-31")),
        ("16d", 0, "2024-01-05", ("2023-12-19", "2023-12-31")),
        ("16d", 24, "2024-01-21", ("2023-12-19", "2024-01-16")),
    ],
)
def test_a_schedule_takes_whole_periods(period, look_back, day, expected):
    assert (
        tuple(
            map(
                str,
                scheduled_window(Job(period=period, look_back=look_back), date.fromisoformat(day)),
            )
        )
        == expected
    )


def test_a_schedule_keeps_the_folder_that_an_earlier_release_gave_it(tmp_path, monkeypatch):
    job = {"bbox": "11.25,46.42,11.45,46.55", "period": "month", "look_back": 40}
    outputs, earlier = Folder(str(tmp_path), "output"), "11.25_46.42_to_11.45_46.55_c5bb9e40"
    new = folder_for(Job(**job), outputs)
    assert new != earlier and not any(tmp_path.iterdir())
    assert folder_for(Job(**job, rule="median", start="2020", end="2020"), outputs) == new

    outputs.write(f"{earlier}/summary.json", b"{}")
    assert folder_for(Job(**job), outputs) == earlier
    assert folder_for(Job(**job, history=0), outputs) not in (new, earlier)
    monkeypatch.setattr("cloudfree.outputs.folder_names._ALWAYS_NAMED", "")
    assert folder_for(Job(**job), outputs) == earlier


@pytest.fixture(scope="module")
def service(s3_server, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("service"), servers.free_port()
    env = {
        "PREFECT_API_URL": None,
        "NO_PROXY": None,  # as in an office. The tests' proxy does not answer.
        "no_proxy": None,
        "CLOUDFREE_HOME": str(folder / "home"),
        "PREFECT_HOME": str(folder / "prefect"),
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "1",
        "AWS_ENDPOINT_URL": s3_server.url,
        "CLOUDFREE_OUT": "s3://data/served",
        "CLOUDFREE_STORE": str(folder / "store"),
    }
    log, service = folder / "serve.out", Service(f"http://127.0.0.1:{port}")
    service.store, service.database = folder / "store", folder / "prefect/prefect.db"
    # That of a second terminal, which is told only where the server is.
    client = os.environ | env | {"PREFECT_API_URL": f"{service.url}/api"}
    service.client = {name: value for name, value in client.items() if value}
    service.folder = folder

    def start():
        log.write_text("")
        command = [BIN / "cloudfree", "serve", "--port", port]
        service.process = servers.start(
            command, log, lambda: "Ctrl-C" in log.read_text(), env, cwd=folder
        )
        assert f"Prefect UI: {service.url}\nViewer:     {service.url}/viewer/\n" in log.read_text()
        service.password = service.password or (folder / "home/password").read_text().strip()
        assert f"Password:   {service.password} " in log.read_text()
        service.link = re.search(r"Log in: +(\S+)", log.read_text())[1]

    def end():
        service.process.send_signal(signal.SIGTERM)
        assert service.process.wait(60) == 0
        with pytest.raises(OSError, match="refused"):
            service.api("health")

    service.restart = lambda: (end(), start())
    start()
    try:
        yield service
        end()
    finally:
        servers.stop(service.process)


def log_in(page, service):
    page.goto(service.link)
    wait_for_the_ui(page)


def wait_for_the_ui(page):
    """It forgets the password if it is left while it checks it."""
    page.get_by_role("link", name="Deployments").wait_for()


def test_other_sites_and_other_users_are_refused(service):
    url, login = f"{service.url}/api/deployments/filter", tuple(service.password.split(":"))
    for foreign in ({"Origin": "http://other.example"}, {"Origin": "null"}, {"Host": "a.example"}):
        assert requests.post(url, headers=foreign, auth=login).status_code == 403
        preflight = foreign | {"Access-Control-Request-Method": "POST"}
        assert requests.options(url, headers=preflight).status_code == 403
    assert requests.post(url).status_code == 401
    sockets = psutil.Process(service.process.pid).net_connections()
    (inner,) = (each.laddr.port for each in sockets if each.status == psutil.CONN_LISTEN)
    for viewer in (f"{service.url}/viewer", f"http://127.0.0.1:{inner}"):
        assert requests.get(f"{viewer}/runs").status_code == 401
        assert requests.get(f"{viewer}/runs", auth=login).status_code == 200

    events = f"{service.url.replace('http', 'ws')}/api/events/in"
    with pytest.raises(InvalidStatus, match="403"):
        connect(events, subprotocols=["prefect"], origin="http://other.example")
    with connect(events, subprotocols=["prefect"]) as socket:
        socket.send(json.dumps({"type": "auth", "token": "admin:wrong"}))
        with pytest.raises(ConnectionClosed):
            socket.recv(30)


def test_the_bare_address_asks_for_the_password_once(service, browser):
    def visit(page):
        page.goto(service.url)
        page.get_by_label("Password").fill("admin:wrong")
        page.keyboard.press("Enter")
        page.get_by_text("That is not the password.").wait_for()
        page.get_by_label("Password").fill(service.password)
        page.keyboard.press("Enter")
        wait_for_the_ui(page)
        page.context.clear_cookies()  # as when the browser is closed
        page.goto(f"{service.url}/viewer/")
        page.get_by_role("heading", name="Runs").wait_for()

    browser(visit)


def test_the_example_schedules_start_paused(service):
    deployments = service.api("deployments/filter", {})
    assert {each["name"] for each in deployments} == DEPLOYMENTS
    assert [schedule["active"] for each in deployments for schedule in each["schedules"]] == [
        False,
        False,
    ]
    for each in filter(lambda each: each["schedules"], deployments):
        assert Job(**each["parameters"]["job"]).look_back


def test_from_the_form_to_the_map_and_on_to_a_new_region(
    service, series, browser, s3_server, tmp_path
):
    def fill_in(page):
        log_in(page, service)
        page.goto(f"{service.url}/v2/deployments/deployment/{service.deployment('quick')}/run")
        page.get_by_label("Source").first.fill(series[0]["source"])
        page.get_by_label("Masks").fill("scl")
        assert page.evaluate("Math.max(...[...document.all].map(each => each.scrollHeight))") < 2000
        page.get_by_role("button", name="Submit").click()
        return wait_until(lambda: service.api("flow_runs/filter", {}), "the run")[0]["id"]

    run = browser(fill_in)
    assert_array_equal(service.image(run, s3_server.files, tmp_path / "image.tif"), series[1])

    def follow(page, name):
        page.goto(f"{service.url}/v2/runs/flow-run/{run}?tab=Artifacts")
        page.get_by_text(name, exact=True).click()
        page.get_by_role("link", name=f"The {name}").click()

    def look(page):
        log_in(page, service)
        follow(page, "report")
        page.wait_for_selector("#verdict")
        with page.expect_download() as download:
            follow(page, "image")
        assert download.value.path().read_bytes() == (tmp_path / "image.tif").read_bytes()

        follow(page, "map")
        page.wait_for_selector(".leaflet-tile-loaded")
        page.mouse.click(500, 400)
        page.wait_for_selector("#values tr")
        page.wait_for_selector("#chart circle")
        row, col = map(int, re.findall(r"\d+", page.inner_text("#pixel")))
        assert float(page.inner_text("#values td + td")) == series[1][row, col] / 10_000
        assert page.locator("#chart circle.kept").count() == 5

        page.click("#close")
        page.click("#draw")
        page.mouse.move(420, 380)
        page.mouse.down()
        page.mouse.move(560, 500, steps=3)
        page.mouse.up()
        page.wait_for_selector("#start:enabled")
        box, said = page.input_value("#box"), page.inner_text("#estimate")
        page.click("#start")
        page.click("#started a")
        page.wait_for_selector("tr.own:has-text('Completed')", timeout=150_000)
        assert page.inner_text("tr.own span") in ("good", "fair", "poor", "unknown")
        return page.get_attribute("tr.own", "data-run"), box, said

    second, box, said = browser(look)
    image = service.image(second, s3_server.files, tmp_path / "second.tif")
    job = service.ended(second)["parameters"]["job"]
    assert (job["mask"], list(job["bbox"].values())) == (["scl"], list(map(float, box.split())))
    assert said.startswith(f"{image.shape[1]} \u00d7 {image.shape[0]} pixels from 5 passes")
    with (
        rasterio.open(tmp_path / "second.tif") as part,
        rasterio.open(tmp_path / "image.tif") as whole,
    ):
        same = whole.read(1, window=whole.window(*part.bounds))
    seen = image != -32768
    assert 1000 < np.count_nonzero(seen) < 128**2
    assert_array_equal(image[seen], same[seen])


def test_a_dropped_region_is_estimated_and_a_path_is_never_read(service, series, browser, tmp_path):
    run = service.ended(service.start(series[0]))["id"]
    page_url = f"{service.url}/viewer/runs/{run}/"
    file = tmp_path / "<b>meadow.wkt"
    ring = "600100 5199900, 600500 5199900, 600500 5199700, 600100 5199700, 600100 5199900"
    file.write_text(f"SRID=32632;POLYGON(({ring}))", encoding="utf-16")
    (tmp_path / "far.gpkg").write_text("<OGRVRTDataSource></OGRVRTDataSource>")

    def drop(page):
        log_in(page, service)
        page.goto(page_url)
        page.wait_for_selector(".leaflet-tile-loaded")
        page.set_input_files("#file", tmp_path / "far.gpkg")
        assert "far.gpkg: it is not what its name says" in page.inner_text("#estimate .warning")
        page.set_input_files("#file", file)
        page.wait_for_selector("#start:enabled")
        return page.inner_text("#estimate")

    assert browser(drop).startswith("40 \u00d7 20 pixels from 5 passes: 1 image, 1.6 kB")
    user = requests.Session()
    user.auth = tuple(service.password.split(":"))
    assert user.post(f"{page_url}estimate", json={"region": str(file)}).status_code == 400
    box = {"bbox": "10.32 46.93 10.33 46.94"}
    foreign = user.post(f"{page_url}start", json=box, headers={"Origin": "http://other.example"})
    assert foreign.status_code == 403
    assert user.get(page_url, headers={"Host": "other.example"}).status_code == 403
    unknown = page_url.replace(run, "00000000-0000-0000-0000-000000000000")
    assert user.get(f"{unknown}output").status_code == 404


def test_what_users_set_up_outlives_a_restart(service, browser):
    quick, monthly = service.deployment("quick"), service.deployment("sentinel2-monthly")

    def add_schedule(page):
        log_in(page, service)
        page.goto(f"{service.url}/v2/deployments/deployment/{quick}")
        page.get_by_role("button", name="Schedule").first.click()
        page.get_by_role("switch", name="Active").click()
        page.get_by_role("button", name="Save").click()
        wait_until(lambda: service.api(f"deployments/{quick}/schedules"), "the schedule")

    def settings():
        found = (service.api(f"deployments/{each}") for each in (quick, monthly))
        return [{key: each[key] for key in ("schedules", "parameters", "paused")} for each in found]

    browser(add_schedule)
    edited = {"job": {"bbox": "1,2,3,4", "period": "month", "look_back": 0}}
    service.api(f"deployments/{monthly}", {"parameters": edited, "paused": True}, "PATCH")
    before = settings()
    service.restart()
    # The runner is the last to touch the deployments, and then marks them ready.
    polled = service.api(f"deployments/{quick}")["last_polled"]
    wait_until(lambda: service.api(f"deployments/{quick}")["last_polled"] != polled, "the runner")
    assert settings() == before
    assert (len(before[0]["schedules"]), before[1]["parameters"]) == (1, edited)
    service.api(f"deployments/{monthly}", {"paused": False}, "PATCH")


def test_a_new_region_by_rest_and_by_submit_starts_one_run(service, series, s3_server, tmp_path):
    job = series[0] | {"bbox": [10.32, 46.93, 10.33, 46.94], "max-cloud": 90}
    run = service.start(job, idempotency_key="meadow")
    flags = ["--source", job["source"], "--submit", "--idempotency-key", "meadow", "--json"]
    again = cloudfree("composite", *flags, env=service.client)
    assert json.loads(again.stdout)["runs"][0]["id"] == run
    assert service.image(run, s3_server.files, tmp_path / "image.tif").shape[0] == pytest.approx(
        112, abs=2
    )
    assert service.ended(run)["name"] == "10.32,46.93 to 10.33,46.94"

    repeated = cloudfree(
        "composite", "--repeat", run, "--out", tmp_path / "out", env=service.client
    )
    assert repeated.returncode == 0, repeated.stderr
    secret = service.password.partition(":")[2].encode()
    files = (path for each in (service.folder, tmp_path) for path in each.rglob("*"))
    holding = {path.name for path in files if path.is_file() and secret in path.read_bytes()}
    assert holding == {"password", "serve.out"}


def test_a_schedule_fires_and_a_backfill_takes_its_own_time(service, series, s3_server, tmp_path):
    job = series[0] | {"period": "month", "look_back": 0}
    late = {"type": "SCHEDULED", "state_details": {"scheduled_time": "2021-07-03T04:00:00Z"}}
    backfill = service.start(job, "sentinel2-monthly", state=late)
    deployment = service.deployment("on-demand")
    schedule = {
        "active": True,
        "schedule": {"interval": 86_400, "anchor_date": str(np.datetime64("now") + 5) + "Z"},
        "parameters": {"job": series[0]},
    }
    service.api(f"deployments/{deployment}/schedules", [schedule])
    assert_array_equal(service.image(backfill, s3_server.files, tmp_path / "a.tif"), series[1])
    assert service.ended(backfill)["name"].endswith("2021-06-01..2021-06-30")
    runs = service.api(
        "flow_runs/filter",
        {"flow_runs": {"tags": {"all_": ["auto-scheduled"]}}, "sort": "EXPECTED_START_TIME_ASC"},
    )
    assert_array_equal(service.image(runs[0]["id"], s3_server.files, tmp_path / "b.tif"), series[1])


@pytest.mark.parametrize("route", ["create_flow_run", "schedules"])
def test_an_api_call_waits_for_a_busy_database(service, route):
    """Both routes read before they write, which SQLite refuses at once while another writes."""
    deployment = service.api("deployments/name/train/train")["id"]
    later = {"type": "SCHEDULED", "state_details": {"scheduled_time": "2999-01-01T00:00:00Z"}}
    body, listing = {
        "create_flow_run": (
            {"state": later},
            ("flow_runs/filter", {"deployments": {"id": {"any_": [deployment]}}}),
        ),
        "schedules": (
            [{"active": False, "schedule": {"interval": 3600}}],
            (f"deployments/{deployment}/schedules",),
        ),
    }[route]
    with closing(sqlite3.connect(service.database, 60)) as other, ThreadPoolExecutor(1) as pool:
        other.execute("BEGIN IMMEDIATE")
        answer = pool.submit(service.api, f"deployments/{deployment}/{route}", body)
        answered, _ = wait([answer], timeout=2)
        other.rollback()
    assert answer.result()
    assert not answered
    assert len(service.api(*listing)) == 1


def test_cancel_stops_the_work_and_retry_resumes_it(service, web, s3_server, tmp_path):
    def counted():
        return len(list(service.store.glob("counts/*/*")))

    # A cancel takes seconds to arrive, so the source turns slow once some chunks are done.
    # The scenes are wide, so that the check has not fetched all their blocks by then.
    before, (_, reds) = counted(), scenes.write_series(web.root, shape=(128, 2048))
    web.intercept = lambda request: time.sleep(3 * (counted() > before + 3))
    job = {"source": f"{web.url}/catalog.json", "mask": "scl", "period": "1d", "chunk": 128}
    run = service.start(job)
    wait_until(lambda: counted() > before + 3, "some chunks")
    service.api(f"flow_runs/{run}/set_state", {"state": {"type": "CANCELLING"}})
    assert service.ended(run)["state_type"] == "CANCELLED"
    done = counted() - before
    assert done < 16 * len(reds)
    web.intercept = lambda request: None
    service.api(
        f"flow_runs/{run}/set_state",
        {"state": {"type": "SCHEDULED", "name": "AwaitingRetry"}, "force": True},
    )
    image = service.image(run, s3_server.files, tmp_path / "image.tif")
    assert_array_equal(image, reduced(np.nanmedian, reds[:1]))
    cached = {
        "flow_runs": {"id": {"any_": [run]}},
        "task_runs": {"state": {"name": {"any_": ["Cached"]}}},
    }
    wait_until(lambda: service.api("task_runs/count", cached) >= done - 3, "cached chunks", 20)


@pytest.mark.parametrize("command", ["serve", "view"])
@pytest.mark.extended
def test_listening_beyond_loopback_needs_a_password(command):
    done = cloudfree(
        command,
        "--host",
        "0.0.0.0",
        env={k: v for k, v in os.environ.items() if k != "PREFECT_API_URL"},
    )
    assert (done.returncode, "needs a password" in done.stderr) == (2, True)


@pytest.mark.extended
def test_one_failing_region_does_not_stop_the_others_and_a_run_can_be_repeated(
    prefect_server, series, tmp_path
):
    def square(name, west):
        ring = [[west, 46.93], [west + 0.01, 46.93], [west + 0.01, 46.94], [west, 46.93]]
        return {
            "properties": {"Name": name},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }

    (tmp_path / "farms.geojson").write_text(
        json.dumps({"features": [square("far away", 20), square("../Süd", 10.32)]})
    )
    done = cloudfree(
        "composite",
        "--source",
        series[0]["source"],
        "--mask",
        "scl",
        "--region",
        "farms.geojson",
        "--each-region",
        "name",
        cwd=tmp_path,
    )
    assert (done.returncode, "1 of 2 regions failed: far_away" in done.stderr) == (1, True)
    first = (tmp_path / "out/Süd/summary.json").read_text()
    again = json.loads(
        cloudfree(
            "composite", "--repeat", "out/Süd", "--end", "2021-06-02", "--json", cwd=tmp_path
        ).stdout
    )
    assert (again["scenes"]["used"], again["grid"]) == (2, json.loads(first)["grid"])
    assert (tmp_path / "out/Süd/summary.json").read_text() == first
