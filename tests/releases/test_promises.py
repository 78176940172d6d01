"""The two promises: programs written for a release go on working, and what it stored opens.

Each release is taken from git and runs ``program.py``. Today's code is then given what it left.
"""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml
from numpy.testing import assert_array_equal

import cloudfree
from tests import scenes, servers
from tests.releases import program
from tests.results import read
from tests.servers import BIN, REPOSITORY, call, wait_until
from tests.web import WebServer


@dataclass(frozen=True)
class Release:
    version: str
    commit: str
    #: The names in ``program.COMPOSITES`` whose method has changed since, and so their pixels.
    changed: tuple[str, ...] = ()


RELEASES = [
    Release("0.1.0", "fbd374d"),
]
LAYERS = ("image", "count", "provenance", "deviations", "flags")


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=REPOSITORY, capture_output=True, check=True)


def export(commit, folder):
    if not (REPOSITORY / ".git").exists() or not shutil.which("git"):
        pytest.skip("there is no git history to take the release from")
    try:
        archive = git("archive", commit).stdout
    except subprocess.CalledProcessError:
        if git("rev-parse", "--is-shallow-repository").stdout.strip() == b"true":
            pytest.skip(f"this shallow clone has no history back to {commit}")
        raise
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


class User:
    """The folder in which the program ran, and what it was answered."""

    def __init__(self, folder, url, *kinds, **env):
        self.folder, self.url = folder, url
        subprocess.run(
            [sys.executable, "-P", program.__file__, folder, url, *kinds],
            env=os.environ | {"CLOUDFREE_HOME": str(folder / "home")} | env,
            check=True,
        )
        saved = json.loads((folder / "answers.json").read_text())
        self.answers, self.interface = saved["answers"], set(saved["interface"])
        self.modules = list(map(Path, saved["modules"]))


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    with WebServer(tmp_path_factory.mktemp("www")) as server:
        scenes.write_series(server.root)
        yield server


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.version)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def released(release, prefect_server, web, tmp_path_factory):
    code = tmp_path_factory.mktemp("code")
    export(release.commit, code)
    user = User(tmp_path_factory.mktemp("released"), f"{web.url}/catalog.json", PYTHONPATH=code)
    assert all(path.is_relative_to(code) for path in user.modules)
    assert user.answers["demo"]["cloudfree"] == release.version
    return user


@pytest.fixture(scope="module")
def today(prefect_server, web, tmp_path_factory):
    # The other kinds of model add no key to a summary, and take long to train.
    return User(tmp_path_factory.mktemp("today"), f"{web.url}/catalog.json", "cart", "codebook")


@pytest.fixture
def upgraded(released, monkeypatch):
    """Today's code, in the release's folder and on its store."""
    monkeypatch.chdir(released.folder)
    monkeypatch.setenv("CLOUDFREE_HOME", str(released.folder / "home"))
    return released


def key_paths(value, path=""):
    """Such as ``products[].assessment.verdict``, for every key at any depth."""
    if isinstance(value, list):
        return {each for item in value for each in key_paths(item, f"{path}[]")}
    items = value.items() if isinstance(value, dict) else ()
    return {path} | {each for key, item in items for each in key_paths(item, f"{path}.{key}")}


def assert_same_rasters(found, expected, kind="products"):
    assert len(found[kind]) == len(expected[kind]) > 0
    for new, old in zip(found[kind], expected[kind], strict=True):
        for layer in old.keys() & LAYERS:
            assert new[layer] != old[layer]
            assert_array_equal(read(new[layer]), read(old[layer]))


def test_every_name_flag_job_key_flow_and_deployment_still_exists(released, today):
    kinds = {"name", "argument", "command", "flag", "flow", "job", "recipe", "deployment"}
    assert {line.split()[0] for line in released.interface} == kinds
    assert released.interface - today.interface == set()


def test_every_summary_key_still_exists(released, today):
    # The models that were not trained today have no answer to compare.
    shared = {name: released.answers[name] for name in today.answers}
    assert ".scl.products[].assessment.withheld.rmse" in key_paths(shared)
    assert key_paths(shared) - key_paths(today.answers) == set()


@pytest.mark.parametrize("name", [*program.COMPOSITES, "remote", "recipe"])
def test_the_same_method_gives_the_same_pixels(release, released, today, name):
    if name in release.changed:
        with pytest.raises(AssertionError):
            assert_same_rasters(today.answers[name], released.answers[name])
    else:
        assert_same_rasters(today.answers[name], released.answers[name])
        assert today.answers[name]["assessment"]["gaps"] < 0.5


@pytest.mark.parametrize("name", program.COMPOSITES)
def test_the_store_is_reused_unless_the_method_changed(release, upgraded, today, name, tmp_path):
    summary = cloudfree.composite(program.COMPOSITES[name], out=tmp_path)
    assert summary["chunks"]["cached" if name in release.changed else "computed"] == 0
    assert_same_rasters(summary, today.answers[name])


def test_a_new_rule_takes_the_stores_downloads(upgraded, today, web, tmp_path):
    web.log.clear()
    summary = cloudfree.composite(source=upgraded.url, mask="scl", rule="p50", out=tmp_path)
    assert (summary["chunks"]["cached"], web.fetched()) == (0, [])
    assert_same_rasters(summary, upgraded.answers["remote"])


def test_the_store_is_listed_and_pruned_whole(released, tmp_path):
    store = shutil.copytree(released.folder / "home/store", tmp_path / "store")
    objects = [path for path in store.glob("*/*/*") if path.parts[-3] != "plans"]
    done = servers.cloudfree("store", "--store", store, "--older-than", "0h", "--json")
    assert json.loads(done.stdout)["pruned"]["objects"] == len(objects) > 100
    assert not any(path.exists() for path in objects)


def test_an_output_can_be_repeated_and_be_a_source(upgraded, tmp_path):
    earlier, own = upgraded.answers["months"], ("--store", tmp_path / "store", "--json")
    again = servers.cloudfree("composite", "--repeat", "out/months", "--out", tmp_path / "a", *own)
    assert_same_rasters(json.loads(again.stdout), earlier)
    day = {"start": "2018-06-01", "end": "2018-06-01", "bands": "red,ndvi", "mask": "none"}
    june = cloudfree.composite(source="out/months/catalog.json", **day, out=tmp_path / "b")
    assert_array_equal(read(june["products"][0]["image"]), read(earlier["products"][1]["image"]))


@pytest.mark.parametrize(
    ("file", "options", "name"),
    [("job.yaml", {}, "scl"), ("recipe.yaml", program.SUMMER, "recipe")],
)
def test_a_job_file_makes_the_same_image(upgraded, tmp_path, file, options, name):
    summary = cloudfree.composite(file, **options, store=tmp_path / "store", out=tmp_path / "out")
    assert summary["chunks"]["cached"] == 0
    assert_same_rasters(summary, upgraded.answers[name])


def test_a_model_file_of_each_kind_gives_the_same_classes(upgraded, tmp_path):
    kinds = [each["kind"] for each in upgraded.answers["train"]["models"]]
    assert {"cart", "forest", "svm", "boosting", "knn", "codebook", "unet"} <= set(kinds)
    for kind in kinds:
        own = {"store": tmp_path / "store", "out": tmp_path / kind}
        summary = cloudfree.classify(**program.JUNE, mask=f"models/{kind}.model", **own)
        assert_same_rasters(summary, upgraded.answers[f"classify {kind}"], "classes")
        assert max(each["shares"]["cloud"] for each in summary["classes"]) > 0


def test_labels_train_and_their_journal_goes_on(upgraded, tmp_path):
    own = {"store": tmp_path / "store", "out": tmp_path / "models"}
    trained = cloudfree.train(**program.JUNE, labels="labels", model="cart", **own)
    assert trained["samples"] == upgraded.answers["train on labels"]["samples"]

    folder = shutil.copytree("labels", tmp_path / "labels")
    with program.labelling_page(folder) as (url, headers):
        assert program.ask(f"{url}labels").json() == upgraded.answers["label"]["labels"]
        (raster,) = folder.glob("*.tif")
        assert_array_equal(read(raster), read(Path("labels", raster.name)))
        undone = program.ask(f"{url}undo", "POST", data=b"{}", headers=headers).json()
    cloud, snow = 1 << 1, 1 << 4
    assert undone == {"labels": [cloud, cloud, cloud | snow, snow, snow] + [0] * 7, "changes": 2}


def test_a_copy_of_prefect_yaml_is_served(upgraded, prefect_server, tmp_path):
    log, command = tmp_path / "log", [BIN / "cloudfree", "serve", "--deployments", "prefect.yaml"]
    process = servers.start(command, log, lambda: "Prefect UI" in log.read_text())
    try:
        served = {each["name"]: each for each in call(f"{prefect_server}/deployments/filter", {})}
        job = upgraded.answers["remote"]["job"] | {"out": str(tmp_path / "out")}
        start = f"{prefect_server}/deployments/{served['on-demand']['id']}/create_flow_run"
        call(start, {"parameters": {"job": job}})
        summary = wait_until((tmp_path / "out/summary.json").read_text, "the run", 150)
    finally:
        servers.stop(process)
    for each in yaml.safe_load(Path("prefect.yaml").read_text())["deployments"]:
        assert served[each["name"]]["parameters"] == each.get("parameters", {})
        assert len(served[each["name"]]["schedules"]) == len(each.get("schedules", []))
    assert_same_rasters(json.loads(summary), upgraded.answers["remote"])
