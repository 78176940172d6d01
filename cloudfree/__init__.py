"""Cloud-free composites from Sentinel-2, MODIS and Landsat.

The public API is ``open`` and the names in ``__all__``. All else may change between releases.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.version import __version__

if TYPE_CHECKING:
    from cloudfree.jobs.composite import Job
    from cloudfree.methods.registry import register_mask, register_rule
    from cloudfree.ui.api.commands import assess, classify, composite, load, search, train
    from cloudfree.ui.api.summary import Summary
    from cloudfree.ui.api.summary import open as open

# Without open, or `from cloudfree import *` would take Python's own from a program.
__all__ = [
    "CloudfreeError",
    "InputError",
    "Job",
    "Summary",
    "__version__",
    "assess",
    "classify",
    "composite",
    "load",
    "register_mask",
    "register_rule",
    "search",
    "train",
]
#: Loaded on first use, so that `cloudfree --help` imports neither Prefect nor GDAL.
_MODULES = {
    **dict.fromkeys(
        ("assess", "classify", "composite", "load", "search", "train"), "ui.api.commands"
    ),
    **dict.fromkeys(("Summary", "open"), "ui.api.summary"),
    **dict.fromkeys(("register_mask", "register_rule"), "methods.registry"),
    "Job": "jobs.composite",
}

# Dependencies read these when they are imported. A value that the user has set wins.
for _name, _value in {
    # By default an idle OpenMP thread spins, which slows training severalfold on a busy machine.
    "OMP_WAIT_POLICY": "PASSIVE",
    "DO_NOT_TRACK": "1",
    "ORT_DISABLE_TELEMETRY": "1",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}.items():
    os.environ.setdefault(_name, _value)


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES, *(name for name in globals() if name.startswith("__"))})


if not TYPE_CHECKING:  # or a type checker would take any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'cloudfree' has no attribute {name!r}")
        return getattr(import_module(f"cloudfree.{_MODULES[name]}"), name)
