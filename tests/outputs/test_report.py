"""A run's report, in a real browser."""

from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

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
    assert 5 <= float(clip.split()[-1].rstrip("%)")) <= 16
    assert bars == len(dated(bolzano))
    assert "2022-06-12" in text.split("The date that each pixel is from")[1][:200]


def test_a_series_is_short_says_where_it_is_and_charts_its_medians(run, browser, tmp_path):
    catalog, reds = scenes.write_series(tmp_path / "in", days=12, shape=(64, 96))
    ring = "600000 5200020, 600960 5200020, 600960 5199380, 600000 5199380, 600000 5200020"
    (region := tmp_path / "<i>Val Müstair.wkt").write_text(f"SRID=32632;POLYGON(({ring}))")
    result = run(catalog, mask="scl", period="1d", region=region, rule="p40")

    def look(page):
        page.goto(Path(result["report"]).as_uri())
        assert page.inner_text("h1") == "<i>Val Müstair, 1 to 12 June 2021"
        assert "UTM zone 32N (EPSG:32632)" in page.inner_text("#grid")
        assert page.inner_text("#where").endswith("960 m by 640 m")
        assert (page.inner_text("#mask")[:4], page.inner_text("#rule")[:18]) == (
            "scl:",
            "p40: percentile 40",
        )
        assert page.evaluate("document.documentElement.scrollHeight") < 3500
        bar, picture = (
            page.locator(each).first.bounding_box()["width"]
            for each in (".grid .scale", ".grid img")
        )
        assert (page.inner_text(".grid .scale"), 960 * bar / picture) == (
            "200 m",
            pytest.approx(200, abs=3),
        )
        links = page.eval_on_selector_all("#files a", "links => links.map(each => each.href)")
        assert len(links) > 36
        assert all(Path(unquote(urlsplit(each).path)).is_file() for each in links)
        points = page.locator(".chart circle title").all_text_contents()
        page.set_viewport_size({"width": 360, "height": 700})
        page.eval_on_selector_all("details", "all => all.forEach(each => each.open = true)")
        assert page.evaluate(
            "[...document.querySelectorAll('.wide, html')].every(each => each.scrollWidth <= each.clientWidth)"
        )
        return [float(each.split(": ")[1]) for each in points]

    assert_allclose(browser(look), np.median(reds, axis=(1, 2)) / 10_000, atol=1e-4)


def test_an_index_has_a_colour_bar(run, browser, corner):
    result = run(corner, mask="scl", bands="ndvi", stretch="-0.2 0.9")

    def look(page):
        page.goto(Path(result["report"]).as_uri())
        return page.inner_text(".bar-ends").split()

    assert browser(look) == ["-0.2", "ndvi", "0.9"]
