"""Building a job from a YAML file, with options laid over it."""

import json
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml

from cloudfree.errors import InputError
from cloudfree.jobs.options import Options, normal_keys
from cloudfree.jobs.saving import MOST_INLINE, as_source, saved
from cloudfree.text.encodings import read_text
from cloudfree.text.limits import MOST_TEXT_BYTES, check_yaml

AnyJob = TypeVar("AnyJob", bound=Options)
JobLike = Options | Mapping[str, Any] | str | os.PathLike[str] | None


class _TextLoader(yaml.BaseLoader):
    """Leaves every value as text for the job model to read.

    YAML's own guesses would turn ``010`` into 8 and ``no`` into false, and would let the second of
    two equal keys win in silence.
    """

    def construct_scalar(self, node: Any) -> Any:
        empty = not node.style and node.value.lower() in ("", "~", "null")
        return None if empty else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"{key.value!r} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def parse_options(text: str, name: str) -> dict[str, Any]:
    """Parse the YAML or JSON of a job file. ``name`` stands for the file in errors."""
    text = text.replace("\u00a0", " ").expandtabs(2)
    try:
        check_yaml(text, name)
        options = yaml.load(text, _TextLoader)
        if not isinstance(options, dict):
            raise ValueError("it should hold one 'option: value' a line")
        options = normal_keys(options)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{name}{line}: {error.problem}. Mend the YAML there.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{name} is not a job file: {error}.") from None
    if isinstance(options.get("region"), dict):
        options["region"] = json.dumps(_with_numbers(options["region"]))
    return options


def _with_numbers(geojson: Any) -> Any:
    if isinstance(geojson, dict):
        return {key: _with_numbers(value) for key, value in geojson.items()}
    if isinstance(geojson, list):
        return [_with_numbers(value) for value in geojson]
    try:
        return float(geojson)
    except (TypeError, ValueError):
        return geojson


def build_job(kind: type[AnyJob], base: JobLike, overrides: Mapping[str, Any]) -> AnyJob:
    """Lay ``overrides`` over a job, a mapping or a job file, and make its paths absolute.

    Paths in a file are relative to that file, and all others to the working folder.
    """
    if isinstance(base, str | os.PathLike):
        options = parse_options(read_text(base, "job file", MOST_TEXT_BYTES), str(base))
        options = kind.anchor(options, Path(base).parent)
    elif isinstance(base, Options):
        options = base.model_dump(exclude_unset=True)
    else:
        options = normal_keys(base or {})
    overrides = normal_keys(overrides)
    if overrides.keys() & {"bbox", "region"}:
        options = {key: value for key, value in options.items() if key not in ("bbox", "region")}
    options = {"out": kind.model_fields["out"].default, **options, **overrides}
    if "source" in options:
        options["source"] = as_source(options["source"])
    job = kind.from_options(kind.anchor(options, Path.cwd()))
    if len(region := getattr(job, "region", None) or "") > MOST_INLINE:
        return job.model_copy(update={"region": saved(region, ".geojson")})
    return job
