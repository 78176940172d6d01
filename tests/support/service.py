"""Starting runs through a Prefect server's API, and fetching their results."""

import re

from tests.support.results import read
from tests.support.servers import call, wait_until

DEPLOYMENTS = {"on-demand", "quick", "sentinel2-monthly", "modis-16-day", "train", "assess"}


class Service:
    def __init__(self, url, password=None):
        self.url, self.password = url, password

    def api(self, path, body=None, method=None):
        return call(f"{self.url}/api/{path}", body, self.password, method, once=True)

    def artifacts(self, run):
        found = self.api("artifacts/filter", {"flow_runs": {"id": {"any_": [run]}}})
        return {each["key"]: each["data"] for each in found}

    def deployment(self, name):
        return self.api(f"deployments/name/composite/{name}")["id"]

    def start(self, job, name="on-demand", **more):
        return self.api(
            f"deployments/{self.deployment(name)}/create_flow_run",
            {"parameters": {"job": job}, **more},
        )["id"]

    def ended(self, run):
        def state():
            found = self.api(f"flow_runs/{run}")
            return found["state_type"] in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") and found

        return wait_until(state, "the run to end", 150)

    def image(self, run, files, path):
        """A completed run's first image, found through its artifacts and fetched from S3."""
        found = self.ended(run)
        assert found["state_type"] == "COMPLETED", found["state"]["message"]
        artifacts = self.artifacts(run)
        assert artifacts["quicklook"].startswith("data:image")
        files.get(re.search(r"s3://\S+?tif", artifacts["summary"].replace("\\", ""))[0], str(path))
        return read(path)[0]
