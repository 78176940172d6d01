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
