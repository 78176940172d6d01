"""The manual: its offline examples run, and its other commands and links name what exists."""

import os
import re
import subprocess
import sys

import pytest
import typer.main

from cloudfree import demo
from cloudfree.cli import app
from tests.servers import BIN, REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    demo.prepare(folder / "cloudfree-demo")
    return folder


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.name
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
