"""Starting runs on a server, and finding the job and the results of those that it knows."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.exceptions import ObjectNotFound
from prefect.settings import get_current_settings

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io.locations import redact
from cloudfree.service.connecting import needing_server
from cloudfree.service.launch import ENDED, check_job_size
from cloudfree.tasks.artifacts import OUTPUT, is_servers_fault

DEPLOYMENT = "composite/on-demand"

PAGE = 50


def ui_address() -> str:
    """That of the configured server's UI, with no password in it."""
    settings = get_current_settings()
    is_cloud = "prefect.cloud" in str(settings.api.url)
    return redact(settings.ui_url if is_cloud else str(settings.api.url).removesuffix("/api"))


def submit(options: dict[str, Any], key: str | None) -> dict[str, str]:
    """Queue a run. The same ``key`` gives the same run again."""
    check_job_size(options)
    with needing_server("--submit"), get_client(sync_client=True) as client:
        try:
            deployment = client.read_deployment_by_name(DEPLOYMENT)
        except ObjectNotFound:
            raise InputError(
                f"The server has no deployment {DEPLOYMENT}. Start `cloudfree serve`."
            ) from None
        job = {name.replace("-", "_"): value for name, value in options.items()}
        run = client.create_flow_run_from_deployment(
            deployment.id, parameters={"job": job}, idempotency_key=key
        )
        return {"id": str(run.id), "url": f"{ui_address()}/runs/flow-run/{run.id}"}


def job_of_run(run: UUID) -> dict[str, Any]:
    """The options that a flow run was given."""
    with needing_server("--repeat with a run's id"), get_client(sync_client=True) as client:
        try:
            return dict(client.read_flow_run(run).parameters["job"])
        except (ObjectNotFound, KeyError):
            raise InputError(
                f"--repeat: the server has no cloudfree run {run}. Check the id."
            ) from None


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
