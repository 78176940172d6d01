"""The runs that a server knows, and where their results are."""

import json
from collections.abc import Iterator, Sequence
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


def _outputs(client: SyncPrefectClient, runs: Sequence[str]) -> dict[str, dict[str, str]]:
    """By run, its latest."""
    own = {"flow_run_id": {"any_": runs}, "key": {"any_": [OUTPUT]}, "type": {"any_": ["table"]}}
    query = {"artifacts": own, "sort": "CREATED_DESC"}
    found = client.request("POST", "/artifacts/filter", json=query).json()
    return {each["flow_run_id"]: json.loads(each["data"])[0] for each in reversed(found)}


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
