"""The runs that a server knows, and where their results are."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient, get_client

from cloudfree.errors import CloudfreeError
from cloudfree.service.records import ENDED
from cloudfree.tasks.artifacts import OUTPUT, is_servers_fault
from cloudfree.text.locations import redact

PAGE = 50
#: Release 0.1.0 names its report and its verdict only in the text of a run's summary.
_IN_SUMMARY = {"report": r"^- \*\*Report:\*\* (.+)$", "verdict": r"^- \*\*Verdict: (\w+)"}


@contextmanager
def asking_server() -> Iterator[SyncPrefectClient]:
    """A client, whose faults become errors of ours."""
    try:
        with get_client(sync_client=True) as client:
            yield client
    except Exception as error:
        if not is_servers_fault(error):
            raise
        raise CloudfreeError(f"The Prefect server does not answer ({redact(error)}).") from None


def _output(artifact: Mapping[str, Any]) -> dict[str, str]:
    if artifact["key"] == OUTPUT:
        return json.loads(artifact["data"])[0]
    found = {key: re.search(each, artifact["data"], re.M) for key, each in _IN_SUMMARY.items()}
    return {key: re.sub(r"\\(.)", r"\1", each[1]) for key, each in found.items() if each}


def _outputs(client: SyncPrefectClient, runs: Sequence[str]) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = {}
    for key, kind in ((OUTPUT, "table"), ("summary", "markdown")):
        if wanted := [each for each in runs if each not in found]:
            own = {
                "flow_run_id": {"any_": wanted},
                "key": {"any_": [key]},
                "type": {"any_": [kind]},
            }
            query = {"artifacts": own, "sort": "CREATED_DESC"}
            for each in client.request("POST", "/artifacts/filter", json=query).json():
                if "report" in (output := _output(each)):
                    found.setdefault(each["flow_run_id"], output)
    return found


def output_of_run(run: UUID) -> dict[str, str] | None:
    """Its ``report``, and for a composite its ``verdict`` and ``result``. None until it has one."""
    with asking_server() as client:
        return _outputs(client, [str(run)]).get(str(run))


def composite_runs(offset: int) -> list[dict[str, Any]]:
    """A page of them, the newest first, without those that a schedule has yet to start."""
    soon = datetime.now(UTC) + timedelta(minutes=1)  # the server's clock may be ahead
    query = {
        "flows": {"name": {"any_": ["composite"]}},
        "flow_runs": {"expected_start_time": {"before_": soon.isoformat()}},
        "sort": "EXPECTED_START_TIME_DESC",
        "limit": PAGE,
        "offset": offset,
    }
    with asking_server() as client:
        runs = client.request("POST", "/flow_runs/filter", json=query).json()
        outputs = _outputs(client, [each["id"] for each in runs])
    return [
        {
            "id": each["id"],
            "name": each["name"],
            "state": each["state_name"],
            "is_over": each["state_type"] in ENDED,
            "message": redact((each["state"] or {}).get("message") or ""),
            "time": each["expected_start_time"],
            "verdict": outputs.get(each["id"], {}).get("verdict"),
        }
        for each in runs
    ]
