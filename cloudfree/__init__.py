"""Cloud-free composites from Sentinel-2, MODIS and Landsat.

The names in ``__all__`` are the public API. Everything else may change between releases.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.version import __version__

if TYPE_CHECKING:
    from cloudfree.api import assess, classify, composite, search, train
    from cloudfree.jobs.composite import Job

__all__ = [
    "CloudfreeError",
    "InputError",
    "Job",
    "__version__",
    "assess",
    "classify",
    "composite",
    "search",
    "train",
]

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


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `cloudfree --help` imports neither Prefect nor GDAL.
    if name not in __all__:
        raise AttributeError(f"module 'cloudfree' has no attribute {name!r}")
    return getattr(
        import_module("cloudfree.jobs.composite" if name == "Job" else "cloudfree.api"), name
    )
