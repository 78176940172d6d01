"""The generated reference follows the code, and the site's build is strict."""

import numpy as np
import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort

from cloudfree.sensors.indices import INDICES
from docs.tools.reference import indices, pages, summary
from tests.support.servers import REPOSITORY


def test_the_reference_is_current():
    written = {path.name: path.read_text() for path in (REPOSITORY / "docs/reference").iterdir()}
    assert written == pages(), "Run `make format`."


@pytest.mark.parametrize("name", INDICES)
def test_a_printed_formula_gives_the_index(name):
    bands = INDICES[name].bands
    stored = np.array([[4100], [900], [500]], np.int16)[: len(bands)]
    printed = eval(indices.formula(name), dict(zip(bands, stored[:, 0] / 10_000, strict=True)))
    assert round(printed * 10_000) == INDICES[name].of(stored, bands)[0]


def test_a_new_summary_key_is_listed_with_its_comment():
    source = "class Later(TypedDict):\n    #: How many.\n    reads: NotRequired[list[int]]\n"
    assert "| `reads` | list of integer, if any | How many. |" in list(summary.page(source))[-1]


def test_a_meaning_whose_key_is_gone_is_an_error():
    with pytest.raises(ValueError, match="Chunks has no key cached"):
        list(summary.page("class Chunks(TypedDict):\n    computed: int\n"))


def built(folder, text):
    """The home page of a site that has our settings and this one page."""
    (folder / "docs").mkdir()
    (folder / "docs/README.md").write_text(f"# Home\n\n{text}\n")
    (folder / "job.yaml").write_text("rule: p25\n")
    own = {"docs_dir": str(folder / "docs"), "site_dir": str(folder / "site")}
    build(load_config(str(REPOSITORY / "mkdocs.yml"), nav=["README.md"], **own))
    return (folder / "site/index.html").read_text()


def test_the_site_takes_in_a_linked_file_of_the_repository(tmp_path):
    assert 'href="repository/job.yaml"' in built(tmp_path, "[A job](../job.yaml)")
    assert (tmp_path / "site/repository/job.yaml").read_text() == "rule: p25\n"


@pytest.mark.parametrize(
    "text", ["[a](../gone.yaml)", "[a](README.md#gone)", "![a](https://example.invalid/a.png)"]
)
def test_a_broken_link_or_another_host_fails_the_build(tmp_path, text):
    with pytest.raises(Abort, match="strict mode"):
        built(tmp_path, text)
