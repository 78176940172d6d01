"""The installed command: exit codes, the embedded server, the demo and the wheel."""

import json
import os
import pty
import shutil
import signal
import sqlite3
import subprocess
import sys
import sysconfig
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from tests import scenes
from tests.results import read, reduced
from tests.servers import BIN, REPOSITORY, cloudfree, wait_until


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cloudfree", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "composite" in done.stdout
    assert "typer" in imported
    assert not imported & {"prefect", "rasterio", "numpy", "numba"}


def test_telemetry_is_off_unless_the_user_turns_it_on():
    code = "import cloudfree, prefect.settings as s; print(s.get_current_settings().server.analytics_enabled)"
    env = {name: value for name, value in os.environ.items() if "ANALYTICS" not in name}
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=env, text=True).strip() == "False"
    )


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["--bbox", "11", "47", "12", "46"], 2, "south and north swapped"),
        (["absent.yaml"], 2, "Cannot read the job file"),
        (["--source", "planetary-computr"], 2, "Did you mean 'planetary-computer'"),
        (["--source", "scenes", "--out", "scenes/catalog.json/out"], 2, "output folder"),
        (["--source", "scenes", "--strict"], 1, "--strict"),
    ],
)
def test_exit_codes_and_no_traceback(prefect_server, tmp_path, arguments, code, message):
    scenes.write_series(tmp_path / "scenes")
    next(tmp_path.glob("scenes/*/red.tif")).unlink()
    done = cloudfree("composite", *arguments, "--mask", "scl", "--json", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (code, "")
    assert done.stderr.startswith("Error: ")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_a_server_that_is_down_is_named(tmp_path):
    done = cloudfree(
        "composite",
        "--source",
        tmp_path,
        env=os.environ | {"PREFECT_API_URL": "http://127.0.0.1:9/api"},
    )
    assert done.returncode == 1
    assert done.stderr.startswith("Error: Cannot reach the Prefect server at http://127.0.0.1:9")


def test_search_prints_the_passes(two_tiles):
    done = cloudfree("search", "--source", two_tiles, "--start", "2023-08-15")
    assert [line[:10] for line in done.stdout.splitlines()[1:4]] == [
        "2023-08-15",
        "2023-08-18",
        "2023-08-20",
    ]
    assert "6 sentinel2-l2a scenes in 3 passes" in done.stdout


def test_a_terminal_gets_a_progress_bar(prefect_server, tmp_path):
    catalog, _ = scenes.write_series(tmp_path / "scenes")
    screen, terminal = pty.openpty()
    command = [BIN / "cloudfree", "composite", "--source", catalog, "--chunk", "16", "--json"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=terminal,
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while piece := os.read(screen, 4096):
                shown += piece
        assert json.load(process.stdout)["chunks"]["computed"] == 16
    os.close(screen)
    assert b"Compositing" in shown


@pytest.fixture
def no_server(tmp_path_factory):
    home = tmp_path_factory.getbasetemp() / "embedded"
    return {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"} | {
        "PREFECT_HOME": str(home)
    }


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
    chunked = {"download": 1, "classify": 1, "mask": 64, "composite": 64}
    covered = Counter()
    for name, _ in rows:  # a task of several chunks is named "mask r0 c0 and 7 more"
        words = name.split()
        covered[words[0]] += 1 + (int(words[-2]) if words[-1] == "more" else 0)
    assert covered == chunked | {
        "search": 1,
        "publish": 1,
        "assess": 1,
    }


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


def test_the_demo(prefect_server, tmp_path):
    cube = pytest.importorskip("nrt.data").romania_10m().sel(time=slice("2018-05-01", "2018-09-30"))
    done = cloudfree("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    image, report = (Path(line.split()[-1]) for line in done.stdout.splitlines()[-2:])
    assert "EUPL" in done.stderr
    assert "Cloud-free composite" in report.read_text()
    expected = reduced(np.nanmedian, cube.B4.where(cube.SCL.isin([4, 5])).values)
    assert np.abs(read(image)[0] - expected).mean() < 25


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_installed_outside_the_checkout(prefect_server, bolzano, tmp_path, origin, run):
    copy = tmp_path / "checkout"
    names = subprocess.check_output(
        ["git", "ls-files", "-co", "--exclude-standard"], cwd=REPOSITORY, text=True
    ).splitlines()
    for name in filter(lambda name: os.path.lexists(REPOSITORY / name), names):
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(REPOSITORY / name, copy / name, follow_symlinks=False)
    if origin == "wheel":
        subprocess.run(
            [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, copy],
            check=True,
            capture_output=True,
        )
        (package,) = tmp_path.glob("*.whl")
        sources = [
            name
            for name in names
            if name.split("/")[0] in ("cloudfree", "flows", "tasks", "models", "deployments")
            and (copy / name).is_file()
            and "Dockerfile" not in name
        ]
        held = zipfile.ZipFile(package).namelist()
        assert {name for name in held if "dist-info" not in name} == {
            "cloudfree/" + name.removeprefix("cloudfree/") for name in sources
        }
    else:
        for step in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@example.invalid commit -m test",
        ):
            subprocess.run(["git", *step.split()], cwd=copy, check=True, capture_output=True)
        package = f"git+{copy.as_uri()}"
    target = tmp_path / "site"
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-index",
            "--no-build-isolation",
            "--target",
            target,
            package,
        ],
        check=True,
        capture_output=True,
    )
    shutil.rmtree(copy)
    # Without site, the checkout's own editable install cannot stand in for a missing module.
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(target), sysconfig.get_path("purelib")])}
    command = [
        sys.executable,
        "-S",
        target / "bin/cloudfree",
        "composite",
        "--source",
        bolzano,
        "--mask",
        "scl",
        "--store",
        "own",
        "--json",
    ]
    summary = json.loads(subprocess.check_output(command, env=env, cwd=tmp_path))
    assert_array_equal(read(summary["products"][0]["image"]), run(bolzano, mask="scl").image)
