"""The layout of ``--help``."""

import re

import pytest
import typer
import typer.main
from typer.testing import CliRunner

from cloudfree.jobs.composite import Job
from cloudfree.jobs.options import option
from cloudfree.ui.cli import app
from cloudfree.ui.cli.options import ArrangedCommand, job_options

COMMANDS = typer.main.get_command(app).commands


def help_text(*command, of=app):
    shown = CliRunner().invoke(of, [*command, "--help"], env={"COLUMNS": "200"})
    assert shown.exit_code == 0
    return re.sub(r"\x1b\[[\d;]*m", "", shown.output)


def flags_by_panel(text):
    panels = re.findall(r"╭─ (.*?) ─(.*?)╰", text, re.DOTALL)
    return {
        title: re.findall(r"^│ (--[\w-]+)", rows, re.MULTILINE)
        for title, rows in panels
        if title != "Arguments"
    }


def test_the_usual_options_come_first():
    usual, *others = flags_by_panel(help_text("composite")).values()
    assert usual[:4] == ["--bbox", "--region", "--start", "--end"]
    assert {"--mask", "--rule", "--period", "--out"} <= set(usual)
    assert len(usual) <= 20
    assert "--submit" in others[-1]


@pytest.mark.parametrize("name", COMMANDS)
def test_each_option_is_shown_once_and_no_switch_has_a_type(name):
    text = help_text(name)
    shown = [flag for flags in flags_by_panel(text).values() for flag in flags]
    own = [each.opts[0] for each in COMMANDS[name].params if each.opts[0].startswith("--")]
    assert sorted(shown) == sorted([*own, "--help"])
    assert "<bool>" not in text + help_text()


def test_an_option_that_no_panel_lists_is_shown_under_method():
    class Later(Job):
        novelty: int = option(3, "Novelty", "One that a later release adds.")

    later = typer.Typer()

    @later.command(cls=ArrangedCommand)
    @job_options(Later, leave_out=("train",))
    def composite(**options):
        print(options["novelty"])

    assert "--novelty" in flags_by_panel(help_text(of=later))["Method"]
    assert CliRunner().invoke(later, ["--novelty", "5"]).output == "5\n"
