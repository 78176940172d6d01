"""The deployments of a prefect.yaml, and putting them on a server without losing users' edits.

Prefect's own way replaces a deployment's schedules and parameters with the file's. Here the file
only makes a deployment, and later passes on what has changed in the file itself. To tell that from
an edit in the UI, a deployment's version holds hashes of what the file said last.
"""

import re
from collections.abc import Sequence
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import yaml
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.objects import ConcurrencyLimitConfig
from prefect.client.schemas.responses import DeploymentResponse
from prefect.deployments.runner import EntrypointType, RunnerDeployment
from prefect.exceptions import ObjectNotFound

from cloudfree.errors import InputError
from cloudfree.io.locations import refuse_secrets
from cloudfree.io.store import digest
from cloudfree.io.text import check_yaml, read_text
from cloudfree.jobs.form import deployed_form

#: A deployment with this tag shows only the usual fields in its form.
_SHORT_FORM = "short-form"
#: What both the file and the UI can set, beside the schedules.
_EDITABLE = ("parameters", "description")
_BESIDE_TIMES = ("active", "parameters", "slug")  # the other keys of a schedule say when it fires
#: Whose file a deployment is from.
_BUILT_IN, _USERS = "builtin", "file"
_VERSION = re.compile(rf"({_BUILT_IN}|{_USERS})(-[0-9a-f]{{6}}){{2,}}")


class Described(NamedTuple):
    """One entry of the file."""

    deployment: RunnerDeployment
    form: dict[str, Any]
    work_pool: dict[str, Any]
    #: _BUILT_IN or _USERS.
    origin: str


def _schedule(entry: dict[str, Any]) -> DeploymentScheduleCreate:
    beside = {key: value for key, value in entry.items() if key in _BESIDE_TIMES}
    times = {key: value for key, value in entry.items() if key not in _BESIDE_TIMES}
    return DeploymentScheduleCreate.model_validate({"active": True, "schedule": times, **beside})


def _described(entry: dict[str, Any], origin: str) -> Described:
    module, _, name = entry["entrypoint"].replace(":", ".").rpartition(".")
    flow, tags = getattr(import_module(module), name), entry.get("tags") or []
    schedules = filter(None, [entry.get("schedule"), *(entry.get("schedules") or [])])
    given = [entry.get("parameters"), entry.get("schedules"), entry.get("schedule")]
    refuse_secrets(given, f"The deployment {entry['name']}")
    limit, pool = entry.get("concurrency_limit"), entry.get("work_pool") or {}
    deployment = flow.to_deployment(
        entry["name"],
        description=entry.get("description"),
        parameters=entry.get("parameters"),
        schedules=list(map(_schedule, schedules)) or None,
        tags=tags,
        paused=entry.get("paused"),
        concurrency_limit=ConcurrencyLimitConfig(**limit) if isinstance(limit, dict) else limit,
        enforce_parameter_schema=entry.get("enforce_parameter_schema", False),
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    form = deployed_form(flow.parameters.model_dump_for_openapi(), _SHORT_FORM in tags)
    return Described(deployment, form, pool, origin)


def read_deployments(path: Path | None) -> list[Described]:
    """Those of the user's file, or else our own."""
    text = (
        read_text(path, "deployments file")
        if path
        else files("cloudfree.deployments").joinpath("prefect.yaml").read_text()
    )
    try:
        check_yaml(text, str(path))
        origin = _USERS if path else _BUILT_IN
        return [_described(each, origin) for each in yaml.safe_load(text)["deployments"]]
    except (yaml.YAMLError, KeyError, TypeError, ValueError, ImportError, AttributeError) as error:
        raise InputError(f"{path} is not like deployments/prefect.yaml: {error!r}.") from None


def _hash(value: Any) -> str:
    return digest(value or None)[:6]


def _setting(deployment: RunnerDeployment | DeploymentResponse, name: str) -> Any:
    return deployment.model_dump(mode="json", include={name})[name]


def _times(schedule: Any) -> str:
    """Hashes when a schedule fires and with what, less the start that a server may fill in."""
    rule = schedule.schedule.model_dump(mode="json", exclude={"anchor_date"})
    rule["timezone"] = rule.get("timezone") or "UTC"
    if "rrule" in rule:
        rule["rrule"] = re.sub(r"DTSTART\S*\s*", "", rule["rrule"])
    return _hash([rule, schedule.parameters or None])


def _schedule_hash(schedule: Any) -> str:
    """The same, and whether it is active: so pausing or resuming it counts as an edit."""
    return _hash([_times(schedule), schedule.active])


def _hashes(deployment: RunnerDeployment) -> list[str]:
    settings = (_hash(_setting(deployment, name)) for name in _EDITABLE)
    return [*settings, *map(_schedule_hash, deployment.schedules or [])]


def _version(described: Described) -> str:
    return "-".join([described.origin, *_hashes(described.deployment)])


def _pass_on_schedules(
    client: SyncPrefectClient, found: DeploymentResponse, wanted: Sequence[Any], last: Sequence[str]
) -> None:
    dropped = set(last) - set(map(_schedule_hash, wanted))
    kept = [each for each in found.schedules if _schedule_hash(each) not in dropped]
    for each in found.schedules:
        if each not in kept:
            client.delete_deployment_schedule(found.id, each.id)
    slugs = {each.slug for each in kept} - {None}
    new = [
        each.model_dump(mode="json", exclude_unset=True)
        for each in wanted
        if _schedule_hash(each) not in last
        and _times(each) not in map(_times, kept)
        and each.slug not in slugs
    ]
    if new:
        client.request(
            "POST", "/deployments/{id}/schedules", path_params={"id": found.id}, json=new
        )


def _pass_on(
    client: SyncPrefectClient, described: Described, found: DeploymentResponse
) -> tuple[dict[str, Any], list[str]]:
    """The settings to change, and the names of those that the server keeps against the file."""
    wanted, schedules = described.deployment, described.deployment.schedules or []
    # `prefect deploy` leaves no hashes, so there all counts as the user's.
    version = _VERSION.fullmatch(found.version or "")
    origin, *last = version[0].split("-") if version else [""]
    if (origin, described.origin) == (_USERS, _BUILT_IN):  # --deployments may have been forgotten
        return {}, []
    changes, kept = {"version": _version(described)}, []
    for at, name in enumerate(_EDITABLE):
        own, theirs = _setting(wanted, name), _hash(_setting(found, name))
        if theirs == (last[at] if last else _hash(None)):
            changes[name] = own
        elif own and _hash(own) not in (theirs, last and last[at]):
            kept.append(name)
    if last:
        _pass_on_schedules(client, found, schedules, last[len(_EDITABLE) :])
    elif set(map(_times, schedules)) - set(map(_times, found.schedules)):
        kept.append("schedules")
    return changes, kept


def _make(described: Described, pool: str | None) -> None:
    keys = ("work_queue_name", "job_variables") if pool else ()
    of_pool = {key: each for key in keys if (each := described.work_pool.get(key))}
    made = described.deployment.model_copy(update={"version": _version(described), **of_pool})
    made.apply(work_pool_name=pool)


def register(described: Described, in_pool: bool) -> tuple[UUID, list[str]]:
    """Make or update a deployment, for a worker or for ``serve``. Returns its id, and warnings."""
    wanted, pool = described.deployment, described.work_pool.get("name") if in_pool else None
    if in_pool and not pool:
        raise InputError(f"The deployment {wanted.name} has no work_pool. Name one in the file.")
    with get_client(sync_client=True) as client:
        try:
            if pool:
                client.read_work_pool(pool)
        except ObjectNotFound:
            raise InputError(
                f"The server has no work pool {pool}. Start a worker first, which makes it: "
                f"prefect worker start --pool {pool} --type process --install-policy never"
            ) from None
        try:
            found = client.read_deployment_by_name(wanted.full_name)
        except ObjectNotFound:
            _make(described, pool)
            found = client.read_deployment_by_name(wanted.full_name)
        changes, kept = _pass_on(client, described, found)
        changes |= {"entrypoint": wanted.entrypoint, "parameter_openapi_schema": described.form}
        if not (pool and found.work_pool_name):  # a user may have moved it to another pool
            changes |= {"work_pool_name": pool, "pull_steps": [] if pool else None}
        client.request("PATCH", "/deployments/{id}", path_params={"id": found.id}, json=changes)
    return found.id, [
        f"{wanted.full_name} keeps the {name} that it has on the server, and not the file's. To "
        "take the file's, edit the deployment in the UI, or delete it there and start again."
        for name in kept
    ]
