"""The files of one run, in a folder where later runs may replace them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from cloudfree.errors import CloudfreeError, InputError, unknown_name
from cloudfree.io.folder import Folder
from cloudfree.io.locations import folder_of
from cloudfree.outputs.ownership import Ownership


def images_of(summary: Mapping[str, Any], rule: str | None) -> list[dict[str, Any]]:
    """One rule's products, by default the first's, or else the passes of ``classify``."""
    if not summary.get("products"):
        return [each | {"period": each["date"]} for each in summary["classes"]]
    rules = list(dict.fromkeys(each["rule"] for each in summary["products"]))
    own = (rule or rules[0]).lower().replace("_", "-")
    if own not in rules:
        raise unknown_name("rule of this run", own, rules)
    return [each for each in summary["products"] if each["rule"] == own]


class RunFiles:
    """Notes the folder's fingerprints when it is made, so as never to give another run's pixels."""

    def __init__(self, summary: Mapping[str, Any]) -> None:
        self.url = folder_of(images_of(summary, None)[0]["image"])
        self._prints: dict[str, str] = {}
        with suppress(CloudfreeError):  # reading a file will meet the fault too, and report it
            self._prints = self._listed()

    @property
    def folder(self) -> Folder:
        return Folder(self.url, "output folder")

    def _listed(self) -> dict[str, str]:
        return {name: own[-1] for name, (_, own) in Ownership(self.folder).files.items() if own}

    def check_unreplaced(self, names: list[str]) -> None:
        """``names`` are within the folder."""
        now = self._listed()
        if changed := [each for each in names if self._prints.get(each) != now.get(each)]:
            raise InputError(
                f"A later run has replaced {changed[0]} in {self.url}. Run this job again, with an "
                "output folder of its own."
            )

    def read(self, name: str) -> bytes:
        if (content := self.folder.read(name)) is None:
            raise InputError(f"{name} is no longer in {self.url}. Run the job again.")
        return content
