"""What the tasks show in Prefect, and when they are tried again."""

import re
from itertools import pairwise

import pytest

from tests.support import scenes
from tests.support.servers import call, wait_until


def test_a_run_reads_well_in_prefect(run, prefect_server, tmp_path):
    catalog, _ = scenes.write_series(tmp_path / "alpine meadow")
    for _ in range(2):
        run(catalog, mask="scl", start="2021-06-01")
    runs = {"flow_runs": {"name": {"any_": ["alpine meadow 2021-06-01.."]}}}
    tasks = wait_until(
        lambda: (
            (found := call(f"{prefect_server}/task_runs/filter", runs))
            and sum(each["state_type"] == "COMPLETED" for each in found) == 13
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
    assert sorted(each["state_name"] for each in tasks if each["name"].startswith("composite")) == [
        "Cached",
        "Completed",
    ]
    artifacts = {each["key"]: each for each in call(f"{prefect_server}/artifacts/filter", runs)}
    assert "**Scenes used:** 5 of 5" in artifacts["summary"]["data"]
    assert artifacts["quicklook"]["data"].startswith("data:image/")
    assert artifacts["scenes"]["data"].count("S2A_32TPS") == 5
    assert artifacts[None]["data"] == 100


def test_bad_input_is_not_retried(run, prefect_server, tmp_path):
    (tmp_path / "empty source").mkdir()
    with pytest.raises(Exception, match="No scene was found"):
        run(tmp_path / "empty source")
    runs = {
        "flow_runs": {"name": {"any_": ["empty source"]}},
        "task_runs": {"state": {"type": {"any_": ["FAILED"]}}},
    }
    (search,) = wait_until(lambda: call(f"{prefect_server}/task_runs/filter", runs), "the record")
    assert search["run_count"] == 1


@pytest.mark.parametrize("options", [{}, {"fill": "estimate"}], ids=["plain", "estimated"])
def test_the_graph_is_a_chain_and_the_log_a_story(run, prefect_server, web, options):
    folder = web.root / f"story{len(options)}"
    scenes.write_series(folder, days=4)
    layers = {"red": scenes.flat(9000), "scl": scenes.flat(9, (32, 32), "uint8")}
    scenes.write_item(folder, "2021-06-05", layers, "overcast")
    scenes.write_catalog(folder)
    made = run(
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
        "composite",
    ]
    chain += [
        *["composite", "calibrate errors"] * len(options),
        "publish",
        "publish pictures",
        "assess",
    ]
    assert edges == set(pairwise(chain))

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
