"""Registering a file's deployments on a server where users have edited them."""

from uuid import uuid4

import pytest
import yaml

from cloudfree.errors import InputError
from cloudfree.service.deployments import read_deployments, register
from tests.support.servers import call

MONTHLY, WEEKLY, YEARLY = (
    {"cron": each, "active": False} for each in ("0 4 3 * *", "0 4 * * 1", "0 4 1 1 *")
)


class Deployment:
    def __init__(self, api, folder):
        self.api, self.file, self.name = api, folder / "prefect.yaml", uuid4().hex

    def register(self, in_pool=False, **entry):
        own = {"name": self.name, "entrypoint": "cloudfree.flows.composite.composite"}
        self.file.write_text(yaml.safe_dump({"deployments": [own | entry]}))
        self.id, warnings = register(*read_deployments(self.file), in_pool)
        return warnings

    def ask(self, path="", body=None, method=None):
        return call(f"{self.api}/deployments/{self.id}{path}", body, method=method)

    def crons(self):
        return {each["schedule"]["cron"] for each in self.ask("/schedules")}


@pytest.fixture
def deployment(prefect_server, tmp_path):
    yield (own := Deployment(prefect_server, tmp_path))
    own.ask(method="DELETE")


@pytest.mark.parametrize("in_pool", [False, True], ids=["serve", "compose"])
def test_edits_in_the_ui_are_kept(deployment, prefect_server, in_pool):
    file = {"parameters": {"job": {"rule": "max"}}, "schedules": [MONTHLY, WEEKLY]}
    file |= {"work_pool": {"name": deployment.name}, "in_pool": in_pool}
    if in_pool:
        with pytest.raises(InputError, match="Start a worker first"):
            deployment.register(**file)
        call(f"{prefect_server}/work_pools/", {"name": deployment.name, "type": "process"})
    deployment.register(**file)
    first, second = deployment.ask("/schedules")
    deployment.ask(f"/schedules/{first['id']}", method="DELETE")
    deployment.ask(f"/schedules/{second['id']}", {"schedule": {"cron": "1 1 1 1 *"}}, "PATCH")
    deployment.ask("/schedules", [{"schedule": {"cron": "2 2 2 2 *"}, "active": False}])
    edits = {
        "parameters": {"job": {"rule": "min"}},
        "description": "Ours",
        "tags": ["farm"],
        "paused": True,
    }
    deployment.ask("", edits, "PATCH")
    for _ in range(2):
        assert deployment.register(**file) == []
        assert deployment.crons() == {"1 1 1 1 *", "2 2 2 2 *"}
        assert {key: deployment.ask()[key] for key in edits} == edits
    assert deployment.ask()["work_pool_name"] == (deployment.name if in_pool else None)


def test_edits_in_the_file_arrive_unless_the_ui_has_its_own(deployment):
    others = [{"interval": 3600, "active": False}, {"rrule": "FREQ=YEARLY", "active": False}]
    deployment.register(parameters={"job": {"rule": "max"}}, schedules=[MONTHLY, WEEKLY, *others])
    weekly = next(
        each
        for each in deployment.ask("/schedules")
        if each["schedule"].get("cron") == WEEKLY["cron"]
    )
    deployment.ask("", {"paused": True}, "PATCH")
    deployment.ask(f"/schedules/{weekly['id']}", {"active": True}, "PATCH")
    assert deployment.register(parameters={"job": {"rule": "p10"}}, schedules=[YEARLY]) == []
    assert deployment.ask()["parameters"] == {"job": {"rule": "p10"}}
    assert deployment.crons() == {WEEKLY["cron"], YEARLY["cron"]}

    deployment.ask("", {"parameters": {"job": {"rule": "min"}}}, "PATCH")
    (warning,) = deployment.register(parameters={"job": {"rule": "p20"}}, schedules=[YEARLY])
    assert "keeps the parameters that it has on the server" in warning
    assert deployment.ask()["parameters"] == {"job": {"rule": "min"}}


def test_an_upgrade_keeps_all_and_renews_the_form(deployment):
    """Prefect's own way of applying a deployment is that of release 0.1.0."""
    from cloudfree.flows.composite import composite

    edited = {"job": {"rule": ["min"]}}
    earlier = composite.to_deployment(
        deployment.name, parameters=edited, cron="2 2 2 2 *", paused=True
    )
    deployment.id = earlier.apply()

    def mask_field():
        return deployment.ask()["parameter_openapi_schema"]["definitions"]["Job"]["properties"][
            "mask"
        ]

    assert "scl" in mask_field()["items"]["enum"]
    assert len(deployment.register(parameters={"job": {"rule": "max"}}, schedules=[MONTHLY])) == 2
    assert (deployment.ask()["parameters"], deployment.crons()) == (edited, {"2 2 2 2 *"})
    assert mask_field()["items"] == {"type": "string"}


def test_a_start_without_the_users_file_keeps_what_it_set_up(deployment, prefect_server):
    call(f"{prefect_server}/work_pools/", {"name": deployment.name, "type": "process"})
    pool = {
        "name": deployment.name,
        "work_queue_name": "slow",
        "job_variables": {"env": {"A": "b"}},
    }
    schedule = MONTHLY | {"slug": "monthly", "parameters": {"job": {"rule": "p10"}}}
    file = {"parameters": {"job": {"rule": "p25"}}, "schedules": [schedule], "work_pool": pool}
    deployment.register(True, **file, concurrency_limit=3)
    (own,) = read_deployments(deployment.file)
    bare = own.deployment.model_copy(update={"parameters": {}, "schedules": None})
    register(own._replace(deployment=bare, origin=read_deployments(None)[0].origin), True)
    found = deployment.ask()
    assert (found["parameters"], found["job_variables"]) == (
        file["parameters"],
        pool["job_variables"],
    )
    assert (found["work_queue_name"], found["global_concurrency_limit"]["limit"]) == ("slow", 3)
    assert [(each["slug"], each["parameters"]) for each in found["schedules"]] == [
        ("monthly", schedule["parameters"])
    ]
    deployment.register(True, **file | {"schedules": []})
    assert deployment.crons() == set()
