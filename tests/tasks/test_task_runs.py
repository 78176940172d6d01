"""What the tasks show in Prefect, and when they are tried again."""

import json
import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cloudfree
from cloudfree.errors import StoreError
from cloudfree.steps.masking import Masks
from tests.support import scenes
from tests.support.results import reduced
from tests.support.servers import call, wait_until


def test_a_run_reads_well_in_prefect(run_tracked, prefect_server, tmp_path):
    catalog, _ = scenes.write_series(tmp_path / "alpine meadow")
    for _ in range(2):
        run_tracked(catalog, mask="scl", start="2021-06-01")
    runs = {"flow_runs": {"name": {"any_": ["alpine meadow 2021-06-01.."]}}}
    tasks = wait_until(
        lambda: (
            (found := call(f"{prefect_server}/task_runs/filter", runs))
            and sum(each["state_type"] == "COMPLETED" for each in found) == 16
            and found
        ),
        "the records",
    )
    assert {each["name"] for each in tasks} == {
        "search",
        "download for masks r0 c0",
        "classify r0 c0",
        "mask r0 c0",
        "composite r0 c0",
        "publish 2021-06-01_2021-06-05",
        "publish pictures",
        "assess",
    }
    of_the_piece = Counter(each["state_name"] for each in tasks if each["name"].endswith("r0 c0"))
    assert of_the_piece == {"Completed": 4, "Cached": 4}
    artifacts = {each["key"]: each for each in call(f"{prefect_server}/artifacts/filter", runs)}
    assert "**Scenes used:** 5 of 5" in artifacts["summary"]["data"]
    assert artifacts["quicklook"]["data"].startswith("data:image/")
    assert artifacts["scenes"]["data"].count("S2A_32TPS") == 5
    assert artifacts[None]["data"] == 100


def test_bad_input_is_not_retried(run_tracked, prefect_server, tmp_path):
    (tmp_path / "empty source").mkdir()
    with pytest.raises(Exception, match="No scene was found"):
        run_tracked(tmp_path / "empty source")
    runs = {
        "flow_runs": {"name": {"any_": ["empty source"]}},
        "task_runs": {"state": {"type": {"any_": ["FAILED"]}}},
    }
    (search,) = wait_until(lambda: call(f"{prefect_server}/task_runs/filter", runs), "the record")
    assert search["run_count"] == 1


@pytest.mark.parametrize("options", [{}, {"fill": "estimate"}], ids=["plain", "estimated"])
def test_the_graph_is_a_chain_and_the_log_a_story(run_tracked, prefect_server, web, options):
    folder = web.root / f"story{len(options)}"
    scenes.write_series(folder, days=4)
    layers = {"red": scenes.flat(9000), "scl": scenes.flat(9, (32, 32), "uint8")}
    scenes.write_item(folder, "2021-06-05", layers, "overcast")
    scenes.write_catalog(folder)
    made = run_tracked(
        f"{web.url}/{folder.name}/catalog.json", mask="scl", period="3d", chunk=32, **options
    )
    (flow,) = call(
        f"{prefect_server}/flow_runs/filter", {"flow_runs": {"name": {"any_": [folder.name]}}}
    )

    def nodes():
        found = dict(call(f"{prefect_server}/flow_runs/{flow['id']}/graph-v2")["nodes"])
        return "assess" in {each["label"] for each in found.values()} and found

    graph = wait_until(nodes, "the records")
    step = {key: re.split(r" (?:\d{4}|r\d)", each["label"])[0] for key, each in graph.items()}
    edges = {(step[parent["id"]], step[key]) for key in graph for parent in graph[key]["parents"]}
    chain = [
        "search",
        "download for masks",
        "classify",
        "mask",
        "download clear blocks",
        *(["fit through time", "composite", "calibrate errors"] if options else ["composite"]),
        "publish",
        "publish pictures",
        "assess",
    ]
    aside = ["composite", "download history", "assess"]
    assert edges == {*pairwise(chain), *pairwise(aside)}

    def log():
        found = call(
            f"{prefect_server}/logs/filter", {"logs": {"flow_run_id": {"any_": [flow["id"]]}}}
        )
        text = "\n".join(each["message"] for each in found)
        return "The output is in" in text and text

    told = wait_until(log, "the log")
    assert told.count("Finished in state") <= 1
    for part in (
        "Found 5 scenes",
        "Skipped overcast: the mask left no clear pixel",
        f"Verdict: {made['assessment']['verdict']}.",
        made["job"]["out"],
    ):
        assert part in told


def task_runs(server, flow, last="assess", times=1):
    """Those of the flow runs of this name, once the server has so many of the ``last``."""

    def found():
        runs = call(f"{server}/task_runs/filter", {"flow_runs": {"name": {"any_": [flow]}}})
        ended = [each["name"] for each in runs if each["state_type"] == "COMPLETED"]
        return ended.count(last) == times and runs

    return wait_until(found, "the records")


@pytest.mark.parametrize(
    "options",
    [{}, {"period": "2d", "rule": "greenest,smooth", "fill": "estimate", "chunk": 32}],
    ids=["default", "series"],
)
def test_a_flow_and_an_untracked_run_give_the_same_files(
    run, run_tracked, corner, tmp_path, options
):
    own, files = {"store": tmp_path / "store", "out": tmp_path / "out", "end": "2022-06-12"}, []
    for way, make in enumerate((run, run_tracked)):
        make(corner, **own, **options)
        files.append({path.name: path.read_bytes() for path in own["out"].iterdir()})
        for folder in (own["store"], own["out"]):
            folder.rename(f"{folder}{way}")
    assert files[0].keys() == files[1].keys() >= {"summary.json", "report.html"}
    assert [name for name in files[0] if files[0][name] != files[1][name]] == []


def test_prefect_tries_a_step_again(run_tracked, prefect_server, tmp_path, monkeypatch):
    faults, make = [StoreError("for a moment")], Masks.make

    def failing_once(*given):
        if faults:
            raise faults.pop()
        return make(*given)

    monkeypatch.setattr(Masks, "make", failing_once)
    source, reds = scenes.write_series(tmp_path / "retried")
    assert_array_equal(run_tracked(source, mask="scl").image[0], reduced(np.nanmedian, reds))
    counts = {each["name"]: each["run_count"] for each in task_runs(prefect_server, "retried")}
    assert (counts["classify r0 c0"], counts["mask r0 c0"]) == (1, 2)


def test_a_flow_goes_on_without_a_scene_that_its_tasks_cannot_read(run_tracked, web):
    reds = scenes.write_series(web.root, shape=(192, 192))[1]
    path = next(web.root.glob("*20210603*/red.tif"))
    path.write_bytes(path.read_bytes()[:-500] + bytes(500))
    result = run_tracked(f"{web.url}/catalog.json", bands="red", mask="scl", chunk=96)
    assert_array_equal(result.image[0], reduced(np.nanmedian, reds[[0, 1, 3, 4]]))
    assert "tried 3 times" in result.skipped[path.parent.name]


def test_prefects_cache_does_not_hide_a_result_that_has_left_the_store(
    run_tracked, prefect_server, tmp_path
):
    source, reds = scenes.write_series(tmp_path / "pruned")
    run_tracked(source, mask="scl", chunk=32)
    next(tmp_path.glob("store/composites/*/*")).unlink()
    again = run_tracked(source, mask="scl", chunk=32)
    assert again["chunks"] == {"computed": 1, "cached": 3}
    assert_array_equal(again.image[0], reduced(np.nanmedian, reds))
    assert {each["state_name"] for each in task_runs(prefect_server, "pruned", times=2)} == {
        "Completed"
    }


def test_the_other_flows_show_their_results(prefect_server, corner, tmp_path):
    def latest(key):
        return call(f"{prefect_server}/artifacts/{key}/latest")["data"]

    own = {"source": corner, "store": tmp_path / "store", "end": "2022-06-15"}
    made = cloudfree.classify(**own, mask="scl", out=tmp_path / "classes")
    assert [each["date"] for each in json.loads(latest("classes"))] == [
        each["date"] for each in made["classes"]
    ]
    trained = cloudfree.train(
        **own, labels="scl", model="cart", samples=200, out=tmp_path / "models"
    )
    assert f"{trained['best']} (best)" in latest("models")
    scored = cloudfree.assess(**own, mask="qa", reference="scl", out=tmp_path / "scored")
    assert json.loads(latest("output")) == [{"report": scored["report"]}]
    ranked = cloudfree.composite(**own, mask="scl", rule="auto", out=tmp_path / "ranked")
    assert json.loads(latest("ranking"))[0]["rule"] == ranked["ranking"][0]["rule"]
