"""Every command and option, from the command line itself and the job models behind it."""

import inspect
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

import typer.main
from pydantic.fields import FieldInfo

from cloudfree.jobs.assessment import Assessment
from cloudfree.jobs.composite import Classifying, InRunTraining, Job
from cloudfree.jobs.options import Options, help_of
from cloudfree.jobs.training import Labelling, Training
from cloudfree.ui.cli import app
from cloudfree.ui.cli.options import arranged
from docs.tools.reference.markup import code, from_plain, table

_JOBS: dict[str, type[Options]] = {
    "composite": Job,
    "search": Job,
    "classify": Classifying,
    "train": Training,
    "assess": Assessment,
    "label": Labelling,
}
#: By pydantic's name for a limit.
_LIMITS = {"ge": "at least", "gt": "over", "le": "at most", "lt": "under"}
_HEAD = """# Commands and options

A job's options have the same names as flags, as keys of a job file and as keywords in Python:
`--max-cloud 20` is `max-cloud: 20` and `max_cloud=20`. Where an option takes several values, put
commas between them or repeat the flag. A command exits with 0 when it is done, 1 when the run
failed, and 2 for bad input."""


def _choices(kind: Any) -> list[str]:
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [choice for part in get_args(kind) for choice in _choices(part)]


def _allowed(field: FieldInfo) -> str:
    """The values that the job model takes, where it lists or bounds them."""
    if choices := _choices(field.annotation):
        return f" One of {code(choices)}."
    limits = [
        f"{words} {getattr(limit, name):,}"
        for name, words in _LIMITS.items()
        for limit in field.metadata
        if hasattr(limit, name)
    ]
    return f" {' and '.join(limits).capitalize()}." if limits else ""


def _row(command: str, option: Any) -> tuple[str, str]:
    value = "" if option.is_flag else f" {option.metavar}"
    flags = code(flag + value for flag in option.opts + option.secondary_opts)
    fields = _JOBS[command].model_fields if command in _JOBS else {}
    if option.name in fields:
        return flags, from_plain(option.help) + _allowed(fields[option.name])
    has_default = not option.is_flag and option.default is not None
    return flags, from_plain(option.help) + (f" Default: {option.default}." if has_default else "")


def _section(name: str, command: Any, shared: set[tuple[str, str]]) -> Iterator[str]:
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    labels = [each.metavar or each.name.upper() for each in arguments]
    usage = (
        own if each.required else f"[{own}]" for own, each in zip(labels, arguments, strict=True)
    )
    yield f"## {name}"
    yield f"```text\n{' '.join(['cloudfree', name, *usage])}\n```"
    yield from_plain(inspect.cleandoc(command.help))
    for label, each in zip(labels, arguments, strict=True):
        yield f"`{label}`: {from_plain(each.help)}"
    panels = {
        title: [_row(name, each) for each in options]
        for title, options in arranged(name, command.params).items()
    }
    if name == "composite":
        for title, rows in panels.items():
            yield f"### {title or 'Usual options'}"
            yield table(("option", "meaning"), rows)
            shared.update(rows)
        yield from _training_keys()
        return
    rows = [row for own in panels.values() for row in own]
    same = [row for row in rows if row in shared and name in _JOBS]
    if own := [row for row in rows if row not in same]:
        yield table(("option", "meaning"), own)
    if same:
        flags = code(flags.strip("`").split()[0] for flags, _ in same)
        yield f"These options are the same as those of [composite](#composite): {flags}."


def _training_keys() -> Iterator[str]:
    yield "### Training within a job"
    yield "With `--mask trained`, a job file may also have these keys under `train:`."
    rows = (
        (code([name.replace("_", "-")]), from_plain(help_of(field)) + _allowed(field))
        for name, field in InRunTraining.model_fields.items()
    )
    yield table(("key", "meaning"), rows)


def page() -> Iterator[str]:
    """A later command lists by name alone the options that it shares with ``composite``."""
    yield _HEAD
    shared: set[tuple[str, str]] = set()
    for name, command in typer.main.get_command(app).commands.items():  # type: ignore[attr-defined]
        yield from _section(name, command, shared)
