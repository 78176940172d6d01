"""The manual: its offline examples run, and its other commands and links name what exists."""

import gc
import inspect
import json
import pkgutil
import re
import shlex
import sys
import threading
from datetime import date
from pathlib import Path

import pytest
import typer.main
import yaml
from typer.testing import CliRunner

from cloudfree import Job
from cloudfree.service.deployments import read_deployments
from cloudfree.steps.plan.periods import scheduled_window
from cloudfree.ui.cli import app, demo_scenes
from cloudfree.ui.cli.options import with_values_split
from tests.support import scenes
from tests.support.servers import REPOSITORY

DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", REPOSITORY / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]


def name_of(page):
    return str(page.relative_to(REPOSITORY))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def files_of(page):
    """By its title, each YAML file that a page shows."""
    return dict(blocks(page, 'yaml title="(.*?)"'))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    demo_scenes.prepare(folder / "cloudfree-demo")
    return folder


def run_line(line):
    """Run a command in this process, which saves starting Prefect and numba for each."""
    command, _, file = line.partition(" > ")
    program, *arguments = shlex.split(command)
    assert program == "cloudfree"
    done = CliRunner().invoke(app, with_values_split(arguments), catch_exceptions=False)
    gc.unfreeze()  # the command expects its process to end
    assert done.exit_code == 0, f"{line}\n{done.output}"
    if file:
        Path(file).write_text(done.stdout)
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh") or blocks(page, "python")], ids=name_of
)
def test_the_examples_run_and_print_what_the_page_shows(page, folder, registry, monkeypatch):
    # Tests of their own show that a flow gives the same files.
    monkeypatch.setattr("cloudfree.ui.api.calling.import_command", lambda *command: None)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("CLOUDFREE_HOME", str(folder / "home"))
    for name, text in files_of(page).items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    printed = "".join(map(run_line, lines))
    for block in blocks(page, "python"):
        exec(block, {"__name__": "__main__"})
    for line in "".join(blocks(page, "text")).splitlines():
        assert line in printed
    listed = re.findall(r"^\| `(\w+)`", (DOCS / "reference/summary.md").read_text(), re.MULTILINE)
    for name in ("summary", "classes", "training"):
        for path in folder.glob(f"*/{name}.json"):
            assert json.loads(path.read_text()).keys() <= set(listed)


@pytest.mark.parametrize("page", ["tutorial.md", "schedules.md"])
def test_a_worked_schedule_makes_the_months_that_the_page_says(page, tmp_path):
    ((name, text),) = files_of(DOCS / page).items()
    (tmp_path / "file.yaml").write_text(text)
    (described,) = read_deployments(tmp_path / "file.yaml")
    job = Job.from_options(described.deployment.parameters["job"])
    assert scheduled_window(job, date(2018, 10, 3)) == (date(2018, 7, 1), date(2018, 9, 30))
    assert f"run composite/{described.deployment.name} " in (DOCS / page).read_text()
    if name.startswith("examples/"):
        assert yaml.safe_load((REPOSITORY / name).read_text()) == yaml.safe_load(text)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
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
    assert set(re.findall(r"`(--[a-z0-9-]+)", text)) - {"--profile", "--help"} <= set().union(
        *options.values()
    )
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


def test_a_job_goes_through_the_functions_that_the_architecture_names(run_tracked, web):
    text = (DOCS / "architecture.md").read_text()
    names = re.findall(r"^\| \d \| `([\w.]+)`", text, re.MULTILINE)
    found = {name: pkgutil.resolve_name(f"cloudfree.{name}") for name in names}
    named = {
        inspect.unwrap(getattr(each, "fn", each)).__code__: name for name, each in found.items()
    }
    called = set()

    def note(frame, event, argument):
        called.add(frame.f_code)

    scenes.write_series(web.root)
    threading.setprofile(note)
    sys.setprofile(note)
    try:
        run_tracked(f"{web.url}/catalog.json", mask="scl")
    finally:
        threading.setprofile(None)
        sys.setprofile(None)
    assert len(names) == 5
    assert [name for code, name in named.items() if code not in called] == []


#: Words that say what the glossary, or plain English, already has a word for.
SYNONYMS = r"piles?|offer(s|ed)?|referee|rehears\w+|situated|upkeep|probed?|lattices?|(clear|cloudy) views?"


def test_the_glossarys_words_have_no_synonyms():
    sources = [
        path
        for folder in ("cloudfree", "flows", "tasks", "models")
        for path in (REPOSITORY / folder).rglob("*")
        if path.suffix in (".py", ".html", ".js", ".yaml")
    ]
    word = re.compile(rf"(?<![a-z])({SYNONYMS})(?![a-z])", re.IGNORECASE)
    found = {str(path): word.search(path.read_text()) for path in (*PAGES, *sources)}
    assert {name: match[0] for name, match in found.items() if match} == {}
