"""The compose file, and its services as plain processes."""

import os
import re
import shlex
import subprocess
from contextlib import ExitStack

import pytest
import requests
import yaml
from numpy.testing import assert_array_equal

from tests.support import servers
from tests.support.servers import BIN, REPOSITORY, wait_until
from tests.support.service import DEPLOYMENTS, Service

COMPOSE = yaml.safe_load((REPOSITORY / "docker-compose.yml").read_text())["services"]


def test_the_compose_file_is_valid_pinned_and_on_loopback():
    subprocess.run(
        [
            BIN / "check-jsonschema",
            "--builtin-schema",
            "vendor.compose-spec",
            REPOSITORY / "docker-compose.yml",
        ],
        check=True,
        capture_output=True,
    )
    example = (REPOSITORY / ".env.example").read_text()
    assert [name for name, service in COMPOSE.items() if "build" in service] == ["prefect"]
    for service in COMPOSE.values():
        assert re.search(r":\d+\.\d+", service["image"])
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert set(service.get("depends_on", [])) <= COMPOSE.keys()
        assert all(f"\n{name}=" in example for name in re.findall(r"\$\{(\w+)", str(service)))


def test_the_compose_services_as_processes_survive_a_killed_dask_worker(
    series, s3_server, tmp_path
):
    """Each has its command and variables from the file, with loopback in place of the hosts."""
    pytest.importorskip("prefect_dask")
    ports = {own: servers.free_port() for own in ("4200", "4201", "8786")} | {
        "8333": s3_server.port
    }
    secrets = {
        "PREFECT_PASSWORD": "hush",
        "CLOUDFREE_VIEWER_URL": "http://127.0.0.1:4201",
        "S3_ACCESS_KEY": "store-key",
        "S3_SECRET_KEY": "store-secret",
        "CLOUDFREE_DASK": "tcp://dask-scheduler:8786",
    }

    def local(text):
        text = re.sub(r"\$\{(\w+)[^}]*\}", lambda found: secrets.get(found[1], ""), text)
        text = re.sub(r"(prefect|s3|postgres|dask-scheduler)(?=:\d)|0\.0\.0\.0", "127.0.0.1", text)
        return re.sub(
            r"\b(4200|4201|8786|8333|5432)\b", lambda found: str(ports[found[1]]), text
        ).replace("/app/", f"{REPOSITORY}/")

    def described(name, *more):
        program, *arguments = shlex.split(local(COMPOSE[name]["command"]))
        env = {key: local(value) for key, value in COMPOSE[name]["environment"].items()}
        return [BIN / program, *arguments, *more], {
            "PREFECT_API_URL": None,
            "PREFECT_HOME": str(tmp_path / name),
            "PREFECT_UI_STATIC_DIRECTORY": str(tmp_path / "ui"),
        } | env

    def start(name, health, *more):
        command, env = described(name, *more)
        process = servers.start(command, tmp_path / f"{name}.log", health, env, cwd=tmp_path)
        running.callback(servers.stop, process)
        return process

    with ExitStack() as running:
        _, ports["5432"] = running.enter_context(servers.postgres())
        service = Service(f"http://127.0.0.1:{ports['4200']}", "admin:hush")
        start("dask-scheduler", lambda: True)
        workers = [
            start(
                "dask-worker",
                lambda: True,
                "--host",
                "127.0.0.1",
                "--dashboard-address",
                "127.0.0.1:0",
            )
            for _ in range(2)
        ]
        start("prefect", f"{service.url}/api/health")
        with pytest.raises(OSError, match="401"):
            Service(service.url).api("deployments/filter", {})
        start("worker", lambda: service.api("work_pools/cloudfree"))
        command, env = described("register")
        subprocess.run(command, env=os.environ | env, cwd=tmp_path, check=True, capture_output=True)
        assert {each["name"] for each in service.api("deployments/filter", {})} == DEPLOYMENTS
        viewer = f"http://127.0.0.1:{ports['4201']}"
        start("viewer", lambda: requests.get(viewer).status_code == 401)

        run = service.start(series[0] | {"chunk": 64})
        wait_until(lambda: len(s3_server.files.find("data/store/counts")) >= 3, "some chunks")
        servers.stop(workers[0])
        assert len(s3_server.files.find("data/store/counts")) < 16
        assert_array_equal(service.image(run, s3_server.files, tmp_path / "image.tif"), series[1])
        link = re.search(r"\((.+)\)", service.artifacts(run)["image"])[1]
        assert link.startswith(f"{viewer}/runs/{run}/")
        assert requests.get(link, auth=("admin", "wrong")).status_code == 401
        assert (
            requests.get(link, auth=("admin", "hush")).content
            == (tmp_path / "image.tif").read_bytes()
        )
