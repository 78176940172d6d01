"""The Python API, from its signatures and docstrings."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import cloudfree

_HEAD = """# Python API

These names are public, and later releases keep them. Every other module is internal.
`from cloudfree import *` leaves `open` out, so that you keep Python's own.
[Work in Python and notebooks](../python.md) has examples."""
#: The functions that take the options of a command of another name.
_COMMANDS = {"load": "composite"}


def _description(thing: object) -> str:
    """The docstring, less the keywords, which the page of commands has."""
    return (inspect.getdoc(thing) or "").partition("\n\nArgs:")[0].replace("``", "`")


def _takes_a_job(function: Callable[..., Any]) -> bool:
    return "options" in inspect.signature(function).parameters


def _call(name: str, function: Callable[..., Any]) -> str:
    shown = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not (_takes_a_job(function) and each.kind is each.KEYWORD_ONLY)
    ]
    return f"```py\n{name}{inspect.Signature(shown)}\n```"


def _section(name: str, thing: Any) -> Iterator[str]:
    yield f"## {name}"
    if inspect.isfunction(thing):
        yield _call(f"cloudfree.{name}", thing)
    yield _description(thing)
    if thing is cloudfree.Job or (inspect.isfunction(thing) and _takes_a_job(thing)):
        command = "composite" if thing is cloudfree.Job else _COMMANDS.get(name, name)
        yield f"Its keywords are [the options of `{command}`](commands.md#{command})."
    if thing is cloudfree.Summary:
        yield "It is a `dict` with [these keys](summary.md), and it has the following methods."
        for own, method in vars(thing).items():
            if inspect.isfunction(method) and not own.startswith("_"):
                yield from (f"### {name}.{own}", _call(f"summary.{own}", method))
                yield _description(method)


def page() -> Iterator[str]:
    """Functions first, and then classes."""
    yield _HEAD
    public = {name: getattr(cloudfree, name) for name in dir(cloudfree) if name[0] != "_"}
    for name in sorted(public, key=lambda name: (inspect.isclass(public[name]), name)):
        yield from _section(name, public[name])
