"""The deployments of a prefect.yaml, and putting them on a server without losing users' edits.

Prefect's own way replaces a deployment's schedules and parameters with the file's. Here the file
only makes a deployment, and later passes on what has changed in the file itself. To tell that from
an edit in the UI, a deployment's version holds hashes of what the file said last.
"""

import re
from collections.abc import Iterator, Sequence
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import yaml
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.responses import DeploymentResponse
from prefect.deployments.runner import EntrypointType, RunnerDeployment
from prefect.exceptions import ObjectNotFound

from cloudfree.errors import InputError
from cloudfree.jobs.form import deployed_form
from cloudfree.store import digest
from cloudfree.text.encodings import read_text
from cloudfree.text.limits import check_yaml

#: A deployment with this tag shows only the usual fields in its form.
_SHORT_FORM = "short-form"
#: What both the file and the UI can set, beside the schedules.
_EDITABLE = ("parameters", "description")
_BESIDE_TIMES = ("active", "parameters", "slug")  # the other keys of a schedule say when it fires
_VERSION = re.compile(r"file(-[0-9a-f]{6}){2,}")


class Described(NamedTuple):
    """One entry of the file."""

    deployment: RunnerDeployment
    form: dict[str, Any]
    work_pool: str | None


def _described(entry: dict[str, Any]) -> Described:
    module, _, name = entry["entrypoint"].replace(":", ".").rpartition(".")
    flow, tags = getattr(import_module(module), name), entry.get("tags") or []
    schedules = [
        {"active": True}
        | {key: value for key, value in one.items() if key in _BESIDE_TIMES}
        | {"schedule": {key: value for key, value in one.items() if key not in _BESIDE_TIMES}}
        for one in entry.get("schedules") or []
    ]
    deployment = flow.to_deployment(
        entry["name"],
        description=entry.get("description"),
        parameters=entry.get("parameters"),
        schedules=schedules or None,
        tags=tags,
        enforce_parameter_schema=entry.get("enforce_parameter_schema", False),
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    form = deployed_form(flow.parameters.model_dump_for_openapi(), _SHORT_FORM in tags)
    return Described(deployment, form, (entry.get("work_pool") or {}).get("name"))


def read_deployments(path: Path | None) -> list[Described]:
    """Those of the user's file, or else our own."""
    text = (
        read_text(path, "deployments file")
        if path
        else files("cloudfree.deployments").joinpath("prefect.yaml").read_text()
    )
    try:
        check_yaml(text, str(path))
        return [_described(each) for each in yaml.safe_load(text)["deployments"]]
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


def _mark(schedule: Any) -> str:
    """The same, and whether it is active: so pausing or resuming it counts as an edit."""
    return _hash([_times(schedule), schedule.active])


def _marks(deployment: RunnerDeployment) -> list[str]:
    settings = (_hash(_setting(deployment, name)) for name in _EDITABLE)
    return [*settings, *map(_mark, deployment.schedules or [])]


def _version(deployment: RunnerDeployment) -> str:
    return "-".join(["file", *_marks(deployment)])


def _pass_on_schedules(
    client: SyncPrefectClient, found: DeploymentResponse, wanted: Sequence[Any], last: Sequence[str]
) -> None:
    dropped = set(last) - set(map(_mark, wanted))
    kept = [each for each in found.schedules if _mark(each) not in dropped]
    for each in found.schedules:
        if each not in kept:
            client.delete_deployment_schedule(found.id, each.id)
    slugs = {each.slug for each in kept} - {None}
    new = [
        each.model_dump(mode="json", exclude_unset=True)
        for each in wanted
        if _mark(each) not in last
        and _times(each) not in map(_times, kept)
        and each.slug not in slugs
    ]
    if new:
        client.request(
            "POST", "/deployments/{id}/schedules", path_params={"id": found.id}, json=new
        )


def _update(
    client: SyncPrefectClient, described: Described, found: DeploymentResponse, pool: str | None
) -> Iterator[str]:
    """Yields the name of each setting in which the server's edit is kept against the file."""
    wanted, schedules = described.deployment, described.deployment.schedules or []
    # Release 0.1.0 and `prefect deploy` leave no hashes, so there all counts as the user's.
    version = _VERSION.fullmatch(found.version or "")
    last = version[0].split("-")[1:] if version else None
    changes = {}
    for at, name in enumerate(_EDITABLE):
        own, theirs = _setting(wanted, name), _hash(_setting(found, name))
        if last and theirs == last[at]:
            changes[name] = own
        elif own and _hash(own) not in (theirs, last and last[at]):
            yield name
    if last:
        _pass_on_schedules(client, found, schedules, last[len(_EDITABLE) :])
    elif set(map(_times, schedules)) - set(map(_times, found.schedules)):
        yield "schedules"
    if not (pool and found.work_pool_name):  # a user may have moved it to another pool
        changes |= {"work_pool_name": pool, "pull_steps": [] if pool else None}
    changes |= {
        "version": _version(wanted),
        "entrypoint": wanted.entrypoint,
        "parameter_openapi_schema": described.form,
    }
    client.request("PATCH", "/deployments/{id}", path_params={"id": found.id}, json=changes)


def register(described: Described, in_pool: bool) -> tuple[UUID, list[str]]:
    """Make or update a deployment, for a worker or for ``serve``. Returns its id, and warnings."""
    wanted, pool = described.deployment, described.work_pool if in_pool else None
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
            wanted.model_copy(update={"version": _version(wanted)}).apply(work_pool_name=pool)
            found = client.read_deployment_by_name(wanted.full_name)
        kept = list(_update(client, described, found, pool))
    return found.id, [
        f"{wanted.full_name} keeps the {name} that it has on the server, and not the file's. To "
        "take the file's, edit the deployment in the UI, or delete it there and start again."
        for name in kept
    ]
