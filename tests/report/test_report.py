"""A run's report, in a real browser."""

from pathlib import Path

import pytest
import yaml

from tests.support import scenes
from tests.support.results import dated

HOSTILE = '<img src=x onerror="document.title=1">*'


@pytest.mark.parametrize("width", [1280, 360])
def test_the_report_in_a_browser(run, browser, tmp_path, width):
    scenes.write_series(tmp_path / "in")
    scenes.write_item(tmp_path / "in", "2021-06-09", {"red": scenes.flat(500)}, HOSTILE)
    result = run(scenes.write_catalog(tmp_path / "in"), mask="scl", rule="p40")

    def look(page):
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(Path(result["report"]).as_uri())
        assert [url for url in asked if not url.startswith("data:")] == [page.url]
        assert (page.inner_text("#coverage"), page.inner_text("#used")) == ("100%", "5 of 6")
        assert HOSTILE in page.inner_text("#scenes")
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page.inner_text("#job")

    assert yaml.safe_load(browser(look, width)) == result["job"]


def test_the_swipe_moves_and_the_date_map_has_a_legend(run, browser, bolzano):
    result = run(bolzano, mask="scl", rule="greenest")

    def look(page):
        page.goto(Path(result["report"]).as_uri())
        page.locator(".swipe input").click(position={"x": 60, "y": 60})
        clip = page.evaluate(
            "getComputedStyle(document.querySelector('.swipe img + img')).clipPath"
        )
        return page.inner_text("body"), clip, page.locator("#timeline g").count()

    text, clip, bars = browser(look)
    assert text.lower().index(result["assessment"]["verdict"]) < text.index("Coverage")
    assert 5 <= float(clip.split()[-1].rstrip("%)")) <= 12
    assert bars == len(dated(bolzano))
    assert "2022-06-12" in text.split("The date that each pixel is from")[1][:200]
