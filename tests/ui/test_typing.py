"""What an editor knows of the keywords and of the summary."""

import ast
import inspect
import re
import subprocess
import sys
import typing

import jedi
import pytest
from pydantic import ConfigDict, TypeAdapter

import cloudfree
from cloudfree.ui.api import summary, summary_keys
from tests.support.servers import REPOSITORY


def test_the_stub_is_that_of_todays_options():
    made = subprocess.check_output([sys.executable, "-m", "cloudfree.ui.api"], text=True)
    kept = (REPOSITORY / "cloudfree/ui/api/commands.pyi").read_text()
    assert ast.dump(ast.parse(made)) == ast.dump(ast.parse(kept)), "Run make format."
    assert all(f"    {name}: " in kept for name in cloudfree.Job.model_fields)


def test_an_editor_completes_a_keyword(tmp_path, monkeypatch):
    monkeypatch.setattr(jedi.settings, "cache_directory", str(tmp_path))
    script = jedi.Script(
        "import cloudfree\ncloudfree.composite(fill_d", project=jedi.Project(REPOSITORY)
    )
    assert [each.name for each in script.complete()] == ["fill_days="]


PROGRAM = """
from pathlib import Path
import cloudfree
made = cloudfree.composite(source=[Path("a.tif")], bands=["red"], start=2024, fill="nearest")
image: str = made["products"][0]["image"]
coverage: float = cloudfree.open("out")["assessment"]["coverage"]
cloudfree.composite(bnads="red")  # wrong
cloudfree.composite(fill="closest")  # wrong
cloudfree.classify(rule="median")  # wrong
cloudfree.load(buffer=[50])  # wrong
made["assessment"]["verdikt"]  # wrong
used: str = made["scenes"]["used"]  # wrong
made.to_xarray(layers=["counts"])  # wrong
cloudfree.compsite()  # wrong
"""


@pytest.mark.extended
def test_a_type_checker_finds_just_the_mistakes(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "program.py"]
    said = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True).stdout
    found = {int(line) for line in re.findall(r"program.py:(\d+): error", said)}
    assert found == {n for n, line in enumerate(PROGRAM.split("\n"), 1) if "# wrong" in line}, said


def stated_types():
    """By key, the type that ``Summary`` states for it."""
    nodes = ast.walk(ast.parse(inspect.getsource(summary)))
    names = {"keys": summary_keys, "Any": typing.Any, "Literal": typing.Literal}
    return {
        key: eval(ast.unparse(node.returns), names)
        for node in nodes
        if getattr(node, "name", "") == "__getitem__"
        for key in typing.get_args(eval(ast.unparse(node.args.args[1].annotation), names))
    }


def test_every_key_of_a_real_summary_has_its_type(run, corner, tmp_path):
    def has_keys(kind, value):
        if typing.is_typeddict(kind):
            hints = typing.get_type_hints(kind)
            assert kind.__required_keys__ <= value.keys() <= hints.keys()
            for key, each in value.items():
                has_keys(hints[key], each)
        elif typing.get_origin(kind) in (list, dict):
            for each in value.values() if isinstance(value, dict) else value:
                has_keys(typing.get_args(kind)[-1], each)
        elif value is not None and typing.is_typeddict((typing.get_args(kind) or [0])[0]):
            has_keys(typing.get_args(kind)[0], value)
        elif value is not None or type(None) not in typing.get_args(kind):
            TypeAdapter(kind, config=ConfigDict(strict=True)).validate_python(value)

    own = {"source": corner, "mask": "scl", "store": tmp_path / "store"}
    job = {"period": "10d", "rule": "greenest,geomedian", "fill": "estimate", "visual": True}
    types = stated_types()
    for made in (
        run(**own, **job, stack=True, end="2022-06-20"),
        cloudfree.search(**own),
        cloudfree.classify(**own, probability=True, out=tmp_path / "classes", track=False),
    ):
        for key in made.keys() - {"dry_run"}:
            has_keys(types[key], made[key])
