"""The summary's keys and types, from what the Python API declares for type checkers.

A key's meaning is in meanings.yaml, or else in the ``#:`` comment above it.
"""

import ast
import inspect
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import yaml

from cloudfree.ui.api import summary, summary_keys
from docs.tools.reference.markup import code, table

MEANINGS = Path(__file__).with_name("meanings.yaml")
_HEAD = """# The summary's keys

Every run ends with a summary. `--json` prints it, Python returns it, and it is saved in the output
folder: as `summary.json` for a composite, and as `classes.json`, `training.json` or
`assessment.json` by the other commands. A summary has only the keys that apply to its run.
Shares are from 0 to 1."""
_WORDS = {
    "str": "text",
    "int": "integer",
    "float": "number",
    "None": "null",
    "Any": "anything",
    "bool": "true or false",
}


class Key(NamedTuple):
    """Its type in words, and what the source says of it."""

    kind: str
    comment: str = ""


def _in_words(kind: ast.expr) -> str:
    match kind:
        case ast.BinOp(left=left, right=right):
            return f"{_in_words(left)} or {_in_words(right)}"
        case ast.Subscript(value=ast.Name(id="NotRequired"), slice=inner):
            return f"{_in_words(inner)}, if any"
        case ast.Subscript(value=ast.Name(id="list"), slice=inner):
            return f"list of {_in_words(inner)}"
        case ast.Subscript(value=ast.Name(id="dict"), slice=ast.Tuple(elts=[_, inner])):
            return f"mapping to {_in_words(inner)}"
        case ast.Subscript(value=ast.Name(id="Literal"), slice=inner):
            return code(_literals(inner))
    name = ast.unparse(kind).strip("'").removeprefix("keys.")
    return _WORDS.get(name) or (f"[{name}](#{name.lower()})" if name[0].isupper() else name)


def _literals(node: ast.AST) -> list[str]:
    return [str(each.value) for each in ast.walk(node) if isinstance(each, ast.Constant)]


def _top_level(module: ModuleType) -> dict[str, Key]:
    """``Summary`` states each key's type in an overload of ``__getitem__``."""
    return {
        name: Key(_in_words(each.returns))
        for each in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(each, ast.FunctionDef) and each.name == "__getitem__" and each.returns
        for name in _literals(each.args)
    }


def _records(source: str) -> Iterator[tuple[ast.ClassDef, dict[str, Key]]]:
    lines = source.splitlines()
    for record in ast.parse(source).body:
        if isinstance(record, ast.ClassDef):
            keys = {}
            for each in record.body:
                if isinstance(each, ast.AnnAssign):
                    above = re.search(r"(\n *#: .*)*\Z", "\n".join(lines[: each.lineno - 1]))
                    comment = " ".join(above[0].replace("#:", "").split()) if above else ""
                    keys[ast.unparse(each.target)] = Key(
                        _in_words(each.annotation), comment.replace("``", "`")
                    )
            yield record, keys


def _table(name: str, keys: Mapping[str, Key], meanings: Mapping[str, str]) -> str:
    if gone := meanings.keys() - keys.keys():
        raise ValueError(f"{name} has no key {', '.join(sorted(gone))}. Edit {MEANINGS.name}.")
    rows = ((code([key]), own.kind, meanings.get(key, own.comment)) for key, own in keys.items())
    return table(("key", "type", "meaning"), rows)


def page(source: str | None = None) -> Iterator[str]:
    """``source`` is that of the TypedDicts, and by default ``summary_keys``."""
    meanings, typed = yaml.safe_load(MEANINGS.read_text()), _top_level(summary)
    yield _HEAD
    yield _table("Summary", typed, meanings["Summary"])
    yield "Some commands add these keys, and each kind of assessment adds its own figures."
    untyped = meanings["untyped"].items()
    yield table(
        ("key", "meaning"), ((code([key]), own) for key, own in untyped if key not in typed)
    )
    for record, keys in _records(source or inspect.getsource(summary_keys)):
        yield f"## {record.name}"
        bases = [_in_words(each) for each in record.bases if ast.unparse(each) != "TypedDict"]
        yield from (f"It has the keys of {base}, and the following." for base in bases)
        yield _table(record.name, keys, meanings.get(record.name, {}))
