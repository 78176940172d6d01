"""What the tasks show in Prefect, and when they are tried again."""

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
            and sum(each["state_type"] == "COMPLETED" for each in found) == 11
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
