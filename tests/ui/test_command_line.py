"""The installed command: exit codes, progress and the demo."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from tests.support import scenes
from tests.support.results import read, reduced
from tests.support.servers import BIN, cloudfree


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
        (["--source", "scenes", "--submit"], 2, "--submit needs Prefect"),
    ],
)
def test_exit_codes_and_no_traceback(tmp_path, arguments, code, message):
    scenes.write_series(tmp_path / "scenes")
    next(tmp_path.glob("scenes/*/red.tif")).unlink()
    done = cloudfree("composite", *arguments, "--mask", "scl", "--json", "--no-track", cwd=tmp_path)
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


def test_a_terminal_gets_a_progress_bar(tmp_path):
    catalog, _ = scenes.write_series(tmp_path / "scenes")
    screen, terminal = pty.openpty()
    command = [
        BIN / "cloudfree",
        "composite",
        "--source",
        catalog,
        "--chunk",
        "16",
        "--json",
        "--no-track",
    ]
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


@pytest.mark.extended
def test_the_demo(prefect_server, tmp_path):
    cube = pytest.importorskip("nrt.data").romania_10m().sel(time=slice("2018-05-01", "2018-09-30"))
    done = cloudfree("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    summer, year = (part.splitlines() for part in done.stdout.split("\n\n"))
    image, report = (Path(line.split()[-1]) for line in summer[-2:])
    months = read(year[-3].split()[-1])
    assert len(months) == 12 * 4 and (months > -32768).all()
    assert "EUPL" in done.stderr
    assert "Cloud-free composite" in report.read_text()
    expected = reduced(np.nanmedian, cube.B4.where(cube.SCL.isin([4, 5])).values)
    assert np.abs(read(image)[0] - expected).mean() < 25
