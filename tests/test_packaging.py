"""The package, installed from a wheel and from git."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest
from numpy.testing import assert_array_equal

from tests.support.results import read
from tests.support.servers import REPOSITORY

OLDEST = REPOSITORY / ".venv-oldest/bin/python"


def checkout(folder):
    """Copy the repository's files. Returns their names."""
    names = subprocess.check_output(
        ["git", "ls-files", "-co", "--exclude-standard"], cwd=REPOSITORY, text=True
    ).splitlines()
    for name in filter(lambda name: os.path.lexists(REPOSITORY / name), names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(REPOSITORY / name, folder / name, follow_symlinks=False)
    return names


def install(package, target):
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--target", target]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *flags, package], check=True, capture_output=True
    )


def check_job(python, path, run, bolzano, folder):
    """The installed command makes of a region what this checkout makes."""
    job = {"source": bolzano, "mask": "scl", "bbox": "11.34,46.47,11.36,46.48"}
    flags = [f"--{name}={value}" for name, value in job.items()]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
    command = [*python, path[0] / "bin/cloudfree", "composite", *flags, "--store", "own", "--json"]
    summary = json.loads(subprocess.check_output(command, env=env, cwd=folder))
    assert_array_equal(read(summary["products"][0]["image"]), run(**job).image)


@pytest.mark.extended
def test_the_wheel_is_whole_and_runs_beside_the_oldest_dependencies(run, bolzano, tmp_path):
    if not OLDEST.exists():
        pytest.skip("the oldest dependencies are not installed; `make test-all` installs them")
    names = checkout(copy := tmp_path / "checkout")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, copy]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    sources = [
        name
        for name in names
        if name.split("/")[0] in ("cloudfree", "flows", "tasks", "models", "deployments")
        and (copy / name).is_file()
        and "Dockerfile" not in name
        and not name.startswith("models/auto/training/")
    ]
    held = zipfile.ZipFile(wheel).namelist()
    assert {name for name in held if "dist-info" not in name} == {
        "cloudfree/" + name.removeprefix("cloudfree/") for name in sources
    }
    install(wheel, tmp_path / "site")
    shutil.rmtree(copy)
    check_job([OLDEST], [tmp_path / "site"], run, bolzano, tmp_path)


@pytest.mark.extended
def test_installed_from_git(run, bolzano, tmp_path):
    checkout(copy := tmp_path / "checkout")
    for step in (
        "init",
        "add .",
        "-c user.name=test -c user.email=test@example.invalid commit -m test",
    ):
        subprocess.run(["git", *step.split()], cwd=copy, check=True, capture_output=True)
    install(f"git+{copy.as_uri()}", tmp_path / "site")
    shutil.rmtree(copy)
    # Without site, the checkout's own editable install cannot stand in for a missing module.
    path = [tmp_path / "site", sysconfig.get_path("purelib")]
    check_job([sys.executable, "-S"], path, run, bolzano, tmp_path)
