"""Starting runs on a server, and reading the job of one that has run."""

from typing import Any
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.exceptions import ObjectNotFound
from prefect.settings import get_current_settings

from cloudfree.errors import InputError
from cloudfree.service.connecting import needing_server
from cloudfree.service.launch import check_job_size
from cloudfree.text.locations import redact

DEPLOYMENT = "composite/on-demand"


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
