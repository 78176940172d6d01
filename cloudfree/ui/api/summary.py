"""What a run returns: its summary as a dict, which can also give its pixels and show itself."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import yaml

from cloudfree.errors import InputError
from cloudfree.io.locations import absolute, folder_of, join
from cloudfree.ui.api import summary_keys as keys

if TYPE_CHECKING:
    import xarray
    from PIL.Image import Image

    from cloudfree.ui.api.run_files import RunFiles

Layer = Literal["count", "flags", "error", "days", "provenance", "deviations"]


class Summary(dict[str, Any]):
    """A run's summary, with the keys of its JSON file."""

    _files: "RunFiles | None" = None

    @classmethod
    def of_run(cls, summary: Mapping[str, Any]) -> "Summary":
        """For a run that has just ended, or been opened. It notes which files are that run's."""
        own = cls(summary)
        # An estimate of areas has classes too, but no grid.
        if "grid" in own and (own.get("products") or own.get("classes")):
            from cloudfree.ui.api.run_files import RunFiles

            own._files = RunFiles(own)
        return own

    def _run_files(self) -> "RunFiles":
        if self._files is None:
            raise InputError("This run made no image. Use the result of composite or classify.")
        return self._files

    def to_xarray(
        self, rule: str | None = None, *, layers: Layer | Iterable[Layer] = ()
    ) -> "xarray.Dataset":
        """One float32 variable a band over (time, y, x), in reflectance, with NaN for gaps.

        ``time`` is each period's first day. ``rule`` is by default the job's first, and ``layers``
        adds those of the product's other files. A large Dataset is lazy.
        """
        from cloudfree.ui.api.outputs import dataset_of

        names = [layers] if isinstance(layers, str) else list(layers)
        return dataset_of(self, self._run_files(), rule, names)

    def plot(
        self, rule: str | None = None, period: str | None = None, *, ax: Any = None
    ) -> "Image":
        """A picture of each period, or of the one with this label. A notebook shows it.

        Elsewhere, call its ``show()`` or ``save(path)``. With Matplotlib axes as ``ax``, one period
        is also drawn there, in the image's coordinates.
        """
        from cloudfree.ui.api.views import plot

        return plot(self, self._run_files(), rule, period, ax)

    def _repr_html_(self) -> str:
        from cloudfree.ui.api.views import html_view

        return html_view(self, self._files)

    if TYPE_CHECKING:
        # A TypedDict can have no methods, so each key's type is stated here.
        @overload
        def __getitem__(self, key: Literal["products"]) -> list[keys.Product]: ...
        @overload
        def __getitem__(self, key: Literal["assessment"]) -> keys.Figures: ...
        @overload
        def __getitem__(self, key: Literal["series"]) -> list[keys.Series]: ...
        @overload
        def __getitem__(self, key: Literal["scenes"]) -> keys.Scenes: ...
        @overload
        def __getitem__(self, key: Literal["history"]) -> keys.History: ...
        @overload
        def __getitem__(self, key: Literal["chunks"]) -> keys.Chunks: ...
        @overload
        def __getitem__(self, key: Literal["checks"]) -> list[keys.Check]: ...
        @overload
        def __getitem__(self, key: Literal["grid"]) -> keys.Grid: ...
        @overload
        def __getitem__(self, key: Literal["earlier"]) -> keys.Earlier: ...
        @overload
        def __getitem__(self, key: Literal["passes"]) -> list[keys.Pass]: ...
        @overload
        def __getitem__(self, key: Literal["classes"]) -> list[keys.Classes]: ...
        @overload
        def __getitem__(
            self, key: Literal["warnings", "bands", "empty_periods", "periods"]
        ) -> list[str]: ...
        @overload
        def __getitem__(self, key: Literal["report", "catalog", "sensor", "cloudfree"]) -> str: ...
        @overload
        def __getitem__(self, key: Literal["format", "download_bytes"]) -> int: ...
        @overload
        def __getitem__(self, key: Literal["job"]) -> dict[str, Any]: ...
        @overload
        def __getitem__(self, key: str) -> Any: ...
        def __getitem__(self, key: str) -> Any: ...


# Or YAML would refuse this subclass of dict, or write its class's name.
for _dumper in (yaml.SafeDumper, yaml.Dumper):
    yaml.add_representer(Summary, yaml.representer.SafeRepresenter.represent_dict, _dumper)


def _moved(value: Any, old: str, new: str) -> Any:
    if isinstance(value, dict):
        return {
            key: each if key == "job" else _moved(each, old, new) for key, each in value.items()
        }
    if isinstance(value, list):
        return [_moved(each, old, new) for each in value]
    is_inside = isinstance(value, str) and value.startswith(f"{old}/")
    return join(new, value[len(old) + 1 :]) if is_inside else value


def open(out: str | os.PathLike[str]) -> Summary:
    """The summary of a finished run, from its output folder on disk or S3, or its JSON file.

    Its paths point into that folder, even if the folder has been moved or copied.
    """
    from cloudfree.io.folder import Folder
    from cloudfree.outputs.ownership import SUMMARIES
    from cloudfree.outputs.report.summary import FORMAT_VERSION

    url = absolute(os.fspath(out), Path.cwd()).rstrip("/")
    parent, _, name = url.rpartition("/")
    if name not in SUMMARIES and Path(url).is_file():
        raise InputError(f"{url} is a file. Give the run's output folder, such as {parent}.")
    folder = Folder(parent if name in SUMMARIES else url, "output folder")
    texts = ((each, folder.read(each)) for each in ([name] if name in SUMMARIES else SUMMARIES))
    name, text = next((each for each in texts if each[1] is not None), ("", None))
    if text is None:
        raise InputError(
            f"{folder.url} holds no finished run, since it has no summary.json. Check the path, or "
            "run the job again."
        )
    try:
        summary = json.loads(text)
        paths = [summary.get("report"), summary.get("model")]
        paths += [each["image"] for each in summary["classes"]] if name == "classes.json" else []
        written_to = folder_of(next(filter(None, paths)))
        is_later = summary.get("format", FORMAT_VERSION) > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, AttributeError, StopIteration):
        raise InputError(f"{join(folder.url, name)} is not a summary of cloudfree's.") from None
    if is_later:
        raise InputError(f"{folder.url} is of format {summary['format']}. Upgrade cloudfree.")
    return Summary.of_run(_moved(summary, written_to, folder.url))
