"""The two promises: programs written for a release go on working, and what it stored opens.

Each release has run ``program.py``, as ``recording.py`` says. Today's code is given what it left.
"""

import hashlib
import json
import shutil
import tarfile
from dataclasses import dataclass
from pathlib import Path

import pytest
import rasterio
import yaml
from numpy.testing import assert_array_equal

import cloudfree
from tests.releases import program, recording
from tests.support import servers
from tests.support.results import read
from tests.support.servers import BIN, call, wait_until
from tests.support.viewer import viewing
from tests.support.web import WebServer


@dataclass(frozen=True)
class Release:
    version: str
    commit: str
    #: The program's composites whose method has changed since, and so their pixels.
    changed: tuple[str, ...] = ()


RELEASES = [
    Release("0.1.0", "fbd374d", changed=("auto", "temporal", "ranked")),
    Release("0.2.0", "42a8814"),
]
COMPOSITES = [*program.COMPOSITES, "recipe"]
LAYERS = ("image", "count", "provenance", "deviations", "flags")

pytestmark = pytest.mark.extended


class User:
    """The folder in which the program ran, and what it was answered."""

    def __init__(self, folder):
        text = (folder / "answers.json").read_text()
        saved = json.loads(text.replace(json.loads(text)["folder"], str(folder)))
        self.folder, self.answers, self.interface = (
            folder,
            saved["answers"],
            set(saved["interface"]),
        )


def unpacked(release, folder):
    with tarfile.open(recording.STORED / f"{release.version}.tar.xz") as packed:
        packed.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.version)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def released(release, tmp_path_factory):
    user = User(unpacked(release, tmp_path_factory.mktemp("released")))
    assert user.answers["plain"]["cloudfree"] == release.version
    return user


@pytest.fixture(scope="module")
def today(prefect_server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("today")
    shutil.move(unpacked(RELEASES[-1], tmp_path_factory.mktemp("last")) / "scenes", folder)
    # The other kinds of model add no key to a summary, and take long to train.
    recording.run_program(folder, "cart", "codebook")
    return User(folder)


@pytest.fixture
def web(released):
    with WebServer(released.folder / "scenes") as server:
        yield server


@pytest.fixture
def upgraded(released, web, monkeypatch):
    """Today's code, in the release's folder and on its store."""
    monkeypatch.chdir(released.folder)
    monkeypatch.setenv("CLOUDFREE_HOME", str(released.folder / "home"))
    monkeypatch.setenv("HTTP_PROXY", web.url)
    return released


def key_paths(value, path=""):
    """Such as ``products[].assessment.verdict``, for every key at any depth."""
    if isinstance(value, list):
        return {each for item in value for each in key_paths(item, f"{path}[]")}
    items = value.items() if isinstance(value, dict) else ()
    return {path} | {each for key, item in items for each in key_paths(item, f"{path}.{key}")}


def rasters(summary):
    """By file name, the pixels of each raster of a run, and all that says what they mean."""
    found = {}
    for record in (
        each for kind in ("products", "series", "classes") for each in summary.get(kind, ())
    ):
        for path in (Path(record[layer]) for layer in record.keys() & LAYERS):
            with rasterio.open(path) as raster:
                meaning = (raster.crs, raster.transform, raster.dtypes, str(raster.nodata))
                bands = (raster.descriptions, raster.scales, raster.offsets)
                found[path.name] = (meaning, bands, hashlib.sha256(raster.read()).hexdigest())
    assert found
    return found


@pytest.fixture(scope="module")
def expected(release, released, today):
    """By job, the rasters that the release made; or today's, where the method has changed."""
    users = {name: today if name in release.changed else released for name in COMPOSITES}
    return {name: rasters(user.answers[name]) for name, user in users.items()}


def test_every_name_flag_job_key_flow_and_deployment_still_exists(released, today):
    kinds = {"name", "argument", "command", "flag", "flow", "job", "value", "deployment"}
    assert {line.split()[0] for line in released.interface} == kinds
    assert released.interface - today.interface == set()


def test_every_summary_key_still_exists(released, today):
    # The models that were not trained today have no answer to compare.
    shared = {name: released.answers[name] for name in today.answers}
    assert ".scl.products[].assessment.withheld.rmse" in key_paths(shared)
    # The store lists the kinds of object that it holds, and these are no longer made.
    kinds = ("fits", "probes")
    gone = {f".store.kinds.{kind}{key}" for kind in kinds for key in ("", ".objects", ".bytes")}
    # Another rule now wins the ranked job, whose coarse pixels have become true means.
    gone |= {".ranked.job.rule[]", ".ranked.products[].deviations"}
    assert key_paths(shared) - key_paths(today.answers) <= gone


@pytest.mark.parametrize("name", COMPOSITES)
def test_the_same_method_gives_the_same_pixels(release, released, today, name):
    new, old = rasters(today.answers[name]), rasters(released.answers[name])
    assert new.keys() == old.keys() or name == "ranked"
    assert (new == old) == (name not in release.changed)
    assert today.answers[name]["assessment"]["gaps"] < 0.5


@pytest.mark.parametrize("name", program.COMPOSITES)
def test_the_store_keeps_its_downloads_and_gives_the_same_pixels(
    upgraded, expected, web, name, tmp_path
):
    summary = cloudfree.composite(program.COMPOSITES[name], out=tmp_path, track=False)
    assert rasters(summary) == expected[name]
    # Only headers are read again.
    assert not any(each.range[0] for each in web.fetched())
    assert name != "plain" or web.log


def test_training_on_the_store_gives_the_same_scores(upgraded, tmp_path):
    trained = cloudfree.train(program.TRAINING, model="cart,codebook", out=tmp_path, track=False)
    old, new = (
        {each["kind"]: each["confusion"] for each in summary["models"]}
        for summary in (upgraded.answers["train"], trained)
    )
    assert new == {"cart": old["cart"], "codebook": old["codebook"]}


def test_an_output_opens_as_a_dataset(upgraded):
    june = cloudfree.open("out/months").to_xarray(layers="count").sel(time="2018-06-01")
    stored = read("out/months/median_2018-06.tif")[0]
    assert_array_equal((june.red * 10_000).round().fillna(-32768), stored)
    classified = upgraded.answers["classify cart"]["classes"]
    found = cloudfree.open(Path(classified[-1]["image"]).parent).to_xarray()
    assert_array_equal(found.classes[-1], read(classified[-1]["image"])[0])


def test_the_store_is_pruned_whole(released, tmp_path):
    store = shutil.copytree(released.folder / "home/store", tmp_path / "store")
    objects = [path for path in store.glob("*/*/*") if path.parts[-3] != "plans"]
    done = servers.cloudfree("store", "--store", store, "--older-than", "0h", "--json")
    assert json.loads(done.stdout)["pruned"]["objects"] == len(objects) > 100
    assert not any(path.exists() for path in objects)


def test_an_output_opens_in_the_viewer(release, upgraded, tmp_path):
    out = shutil.copytree("out/months", tmp_path / "months")
    with viewing(out) as viewer, rasterio.open(out / "median_2018-06.tif") as file:
        june = [each["period"] for each in viewer.json("output")["products"]].index("2018-06")
        found = viewer.at(file, 20, 30, "pixel", product=june)
        assert list(found["values"].values()) == (file.read()[:, 20, 30] / 10_000).tolist()
        warning = viewer.at(file, 20, 30, "observations")["warning"] or ""
        # The first release kept no record of which plan made an output.
        assert ("searched for again" in warning) == (release.version == "0.1.0")
        for name in ("report.html", "summary.json", "median_2018-06.png"):
            assert viewer.get(f"files/{name}").content == (out / name).read_bytes()


def test_an_output_can_be_a_source_and_be_made_again_in_place(upgraded, expected, tmp_path):
    out = shutil.copytree("out/months", tmp_path / "months")
    day = {"start": "2018-06-01", "end": "2018-06-01", "bands": "red,ndvi", "mask": "none"}
    june = cloudfree.composite(
        source=out / "catalog.json", **day, out=tmp_path / "june", track=False
    )
    assert_array_equal(read(june["products"][0]["image"]), read(out / "median_2018-06.tif"))
    own = ("--out", out, "--store", tmp_path / "store", "--json")
    again = servers.cloudfree("composite", "--repeat", out, *own)
    assert rasters(json.loads(again.stdout)) == expected["months"]


@pytest.mark.parametrize(
    ("file", "options", "name"),
    [("job.yaml", {}, "scl"), ("recipe.yaml", program.SUMMER, "recipe")],
)
def test_a_job_file_makes_the_same_image(upgraded, expected, tmp_path, file, options, name):
    summary = cloudfree.composite(
        file, **options, store=tmp_path / "store", out=tmp_path / "out", track=False
    )
    assert summary["chunks"]["cached"] == 0
    assert rasters(summary) == expected[name]


def test_a_model_file_of_each_kind_gives_the_same_classes(upgraded, tmp_path):
    kinds = [each["kind"] for each in upgraded.answers["train"]["models"]]
    assert {"cart", "forest", "svm", "boosting", "knn", "codebook", "unet"} <= set(kinds)
    for kind in kinds:
        own = {"store": tmp_path / "store", "out": tmp_path / kind}
        summary = cloudfree.classify(
            **program.JUNE, mask=f"models/{kind}.model", **own, track=False
        )
        assert rasters(summary) == rasters(upgraded.answers[f"classify {kind}"])
        assert max(each["shares"]["cloud"] for each in summary["classes"]) > 0


def test_labels_train_and_their_journal_goes_on(upgraded, tmp_path):
    own = {"store": tmp_path / "store", "out": tmp_path / "models"}
    trained = cloudfree.train(**program.JUNE, labels="labels", model="cart", **own, track=False)
    before = upgraded.answers["train on labels"]["samples"]
    assert trained["samples"]["training_pixels"].keys() == before["training_pixels"].keys()
    assert (trained["samples"]["scenes"], trained["samples"]["split"]) == (
        before["scenes"],
        "cluster",
    )

    folder = shutil.copytree("labels", tmp_path / "labels")
    with program.labelling_page(folder) as (url, headers):
        assert program.ask(f"{url}labels").json() == upgraded.answers["label"]["labels"]
        (raster,) = folder.glob("*.tif")
        assert_array_equal(read(raster), read(Path("labels", raster.name)))
        undone = program.ask(f"{url}undo", "POST", data=b"{}", headers=headers).json()
    cloud, snow = 1 << 1, 1 << 4
    assert undone == {"labels": [cloud, cloud, cloud | snow, snow, snow] + [0] * 7, "changes": 2}


def test_a_copy_of_prefect_yaml_is_served(upgraded, expected, prefect_server, tmp_path):
    log, command = tmp_path / "log", [BIN / "cloudfree", "serve", "--deployments", "prefect.yaml"]
    process = servers.start(command, log, lambda: "Prefect UI" in log.read_text())
    try:
        served = {each["name"]: each for each in call(f"{prefect_server}/deployments/filter", {})}
        job = upgraded.answers["plain"]["job"] | {"out": str(tmp_path / "out")}
        start = f"{prefect_server}/deployments/{served['on-demand']['id']}/create_flow_run"
        call(start, {"parameters": {"job": job}})
        summary = wait_until((tmp_path / "out/summary.json").read_text, "the run", 150)
    finally:
        servers.stop(process)
    for each in yaml.safe_load(Path("prefect.yaml").read_text())["deployments"]:
        assert served[each["name"]]["parameters"] == each.get("parameters", {})
        assert len(served[each["name"]]["schedules"]) == len(each.get("schedules", []))
    assert rasters(json.loads(summary)) == expected["plain"]
