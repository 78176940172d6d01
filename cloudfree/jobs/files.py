"""Building a job from a file, a mapping or Python's own objects."""

import hashlib
import json
import os
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml

from cloudfree.errors import InputError
from cloudfree.io.locations import home, is_url, unsigned
from cloudfree.io.text import MOST_TEXT_BYTES, check_yaml, read_text
from cloudfree.jobs.options import Options, normal_keys

#: Of the 500 kB that Prefect takes of a job.
MOST_INLINE = 200_000

AnyJob = TypeVar("AnyJob", bound=Options)
JobLike = Options | Mapping[str, Any] | str | os.PathLike[str] | None


def saved(text: str, suffix: str) -> str:
    """The path of a file with this text, which only its owner can read."""
    from cloudfree.io.folder import Folder

    folder = Folder(str(home() / "inputs"), "folder for a job's inputs")
    name = f"{hashlib.sha256(text.encode()).hexdigest()[:24]}{suffix}"
    with folder.staged(name) as path:
        path.touch(0o600)  # an item's address may be signed
        path.write_text(text, encoding="utf-8")
    return f"{folder.url}/{name}"


def _is_item(value: Any) -> bool:
    return "assets" in value if isinstance(value, Mapping) else hasattr(value, "assets")


def _members(source: Any) -> list[Any]:
    if isinstance(source, Mapping):
        return list(source.get("features", [source]))
    if hasattr(source, "items_as_dicts"):  # pystac-client's search
        return list(source.items_as_dicts())
    if hasattr(source, "get_items"):  # a catalogue or a collection
        return list(source.get_items(recursive=True))
    return list(source) if isinstance(source, Iterable) else [source]


def _standing_alone(given: Any) -> dict[str, Any]:
    """The item as JSON, with addresses that need no base, and no signature that we can renew."""
    from cloudfree.sources.items import resolve_href
    from cloudfree.sources.providers import access_of

    item = dict(given if isinstance(given, Mapping) else given.to_dict(transform_hrefs=False))
    links = {each.get("rel"): str(each["href"]) for each in item.get("links", ()) if each["href"]}
    base, is_renewed = links.get("self") or str(Path.cwd() / "item"), access_of(item)

    def located(href: str) -> str:
        href = href if is_url(href) or Path(href).is_absolute() else resolve_href(href, base)
        return unsigned(href) if is_renewed == "planetary-computer" else href

    assets = {key: own | {"href": located(own["href"])} for key, own in item["assets"].items()}
    own = [
        {"rel": rel, "href": links[rel].split("?")[0]} for rel in ("self", "root") if rel in links
    ]
    return item | {"assets": assets, "links": own}


def as_source(source: Any) -> Any:
    """Paths stay as they are. STAC items are saved as one file."""
    if isinstance(source, str | os.PathLike):
        return source
    members = _members(source)
    if not members:
        raise InputError("source is empty. If it comes from a search, widen that search.")
    paths = [each for each in members if isinstance(each, str | os.PathLike)]
    others = [each for each in members if not isinstance(each, str | os.PathLike)]
    if odd := [each for each in others if not _is_item(each)]:
        raise InputError(f"source holds a {type(odd[0]).__name__}. Give paths or STAC items.")
    if not others:
        return paths
    try:
        items = {"type": "FeatureCollection", "features": list(map(_standing_alone, others))}
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"source holds an item that is not STAC ({error!r}).") from None
    return [*paths, saved(json.dumps(items, default=str), ".json")]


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
