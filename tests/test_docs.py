"""The manual: its offline examples run, and its other commands and links name what exists."""

import os
import pkgutil
import re
import subprocess
import sys
import threading

import pytest
import typer.main

from cloudfree.cli import app, demo_scenes
from tests.support import scenes
from tests.support.servers import BIN, REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    demo_scenes.prepare(folder / "cloudfree-demo")
    return folder


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "sh") or blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, folder, prefect_server):
    env = os.environ | {
        "PATH": f"{BIN}:{os.environ['PATH']}",
        "CLOUDFREE_HOME": str(folder / "home"),
    }
    for language, runner in (("sh", ["sh", "-ec"]), ("python", [sys.executable, "-c"])):
        for block in blocks(page, language):
            done = subprocess.run(
                [*runner, block], cwd=folder, env=env, capture_output=True, text=True
            )
            assert done.returncode == 0, f"{block}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_options_and_links_exist(page):
    commands, text = typer.main.get_command(app).commands, page.read_text().replace("\\\n", "")
    options = {
        name: {flag for each in one.params for flag in each.opts + each.secondary_opts}
        for name, one in commands.items()
    }
    for block in blocks(page, "bash"):
        for name, flags in re.findall(
            r"^cloudfree (\w+)(.*)", block.replace("\\\n", ""), re.MULTILINE
        ):
            assert set(re.findall(r"--[a-z0-9-]+", flags)) <= options[name]
    assert set(re.findall(r"`(--[a-z0-9-]+)", text)) - {"--profile"} <= set().union(
        *options.values()
    )
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


ARCHITECTURE = (REPOSITORY / "docs/architecture.md").read_text()


def section(title):
    return re.search(rf"^## {title}.*?(?=^## )", ARCHITECTURE, re.MULTILINE | re.DOTALL)[0]


def test_a_pixel_goes_through_the_functions_that_the_architecture_names(run, web):
    names = re.findall(r"^\|[a-z ]+\| `([\w.]+)`", section("One pixel"), re.MULTILINE)
    named = {pkgutil.resolve_name(f"cloudfree.{name}").__code__: name for name in names}
    called = set()

    def note(frame, event, argument):
        called.add(frame.f_code)

    scenes.write_series(web.root)
    threading.setprofile(note)
    sys.setprofile(note)
    try:
        run(f"{web.url}/catalog.json", mask="scl")
    finally:
        threading.setprofile(None)
        sys.setprofile(None)
    assert len(names) > 10
    assert [name for code, name in named.items() if code not in called] == []


#: Words that say what the glossary, or plain English, already has a word for.
SYNONYMS = r"piles?|offer(s|ed)?|referee|rehears\w+|situated|upkeep|probed?|lattices?|(clear|cloudy) views?"


def test_the_glossary_is_short_and_has_no_rivals():
    assert 0 < len(re.findall(r"^\| \w+ \| [A-Z]", section("Glossary"), re.MULTILINE)) <= 12
    sources = [
        path
        for folder in ("cloudfree", "flows", "tasks", "models")
        for path in (REPOSITORY / folder).rglob("*")
        if path.suffix in (".py", ".html", ".js", ".yaml")
    ]
    word = re.compile(rf"(?<![a-z])({SYNONYMS})(?![a-z])", re.IGNORECASE)
    found = {str(path): word.search(path.read_text()) for path in (*PAGES, *sources)}
    assert {name: match[0] for name, match in found.items() if match} == {}
