"""``cloudfree view`` in a real browser."""

import io
import subprocess
import sys
from urllib.parse import urljoin

import numpy as np
import requests
from PIL import Image

from cloudfree.ui.viewer.base_map import read_base_map
from tests.support import scenes
from tests.support.viewer import viewing


def colour_at(page, x, y):
    picture = page.screenshot(clip={"x": x, "y": y, "width": 1, "height": 1})
    return np.array(Image.open(io.BytesIO(picture)).convert("RGB"))[0, 0].tolist()


def shows(page, x, y, colour):
    for _ in range(300):
        if (found := colour_at(page, x, y)) == colour:
            break
        page.wait_for_timeout(50)
    assert found == colour


def test_periods_layers_and_the_swipe_work_offline(run, browser, tmp_path):
    for day, red, scl in (("06-01", 1000, 4), ("06-02", 4000, 9), ("07-01", 2000, 4)):
        layers = {"red": scenes.flat(red), "scl": scenes.flat(scl, (32, 32), "uint8")}
        scenes.write_item(tmp_path / "in", f"2021-{day}", layers)
    ring = "600000 5200020, 600640 5200020, 600640 5199380, 600000 5199380, 600000 5200020"
    (region := tmp_path / "<img src=x>.wkt").write_text(f"SRID=32632;POLYGON(({ring}))")
    job = {"mask": "scl", "period": "month", "stretch": (0, 0.5), "region": region}
    made = run(scenes.write_catalog(tmp_path / "in"), **job)
    command = [sys.executable, "-m", "cloudfree", "view", made["job"]["out"], "--no-browser"]

    def look(page):
        asked, faults = [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("pageerror", faults.append)
        page.goto(url)
        shows(page, 400, 450, [51] * 3)
        assert page.inner_text("#title") == "<img src=x>"
        assert page.inner_text(".leaflet-control-scale-line").endswith(" m")
        page.locator("#left [name=period]").fill("1")
        shows(page, 400, 450, [102] * 3)
        page.fill("#left [name=high]", "0.25")
        page.keyboard.press("Tab")
        shows(page, 400, 450, [204] * 3)

        page.check("#swipe")
        page.wait_for_selector("#right :text('The pass of')")
        page.locator("#right [name=pass]").fill("1")
        page.select_option("#left [name=layer]", "count")
        shows(page, 400, 450, [0xEF, 0x8A, 0x62])
        shows(page, 560, 450, [204] * 3)
        assert "15 or more" in page.inner_text("#left .legend")
        page.drag_and_drop("#divider", "#map", target_position={"x": 330, "y": 450})
        shows(page, 400, 450, [204] * 3)

        page.mouse.click(500, 300)
        page.wait_for_selector("#chart circle")
        assert "° N, 10.3" in page.inner_text("#coordinates")
        assert page.inner_text("#observations").split("\n")[1] == "2021-06-02\t0.4\tmasked as cloud"
        assert [
            page.locator(f"#chart .{each}").count() for each in ("kept", "masked", "composite")
        ] == [2, 1, 2]
        assert page.is_hidden("#new-region")
        assert not faults
        return asked

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().strip()
            asked = browser(look)
            assert requests.get(urljoin(url, "/output")).status_code == 403
        finally:
            process.terminate()
    assert (process.returncode, url.startswith("http://127.0.0.1:")) == (0, True)
    assert [each for each in asked if not each.startswith((url, "data:"))] == []


def test_a_base_map_is_shown_only_if_it_is_given(run, browser, web, tmp_path):
    made = run(scenes.write_series(tmp_path / "in")[0], mask="scl")
    Image.new("RGB", (256, 256), (1, 2, 3)).save(web.root / "tile.png")

    def look(page):
        page.goto(viewer.url)
        shows(page, 60, 450, [1, 2, 3])
        page.uncheck("#base")
        assert colour_at(page, 60, 450) != [1, 2, 3]

    tiles = read_base_map(web.url + "/tile.png?z={z}&x={x}&y={y}")
    with viewing(made["job"]["out"], tiles) as viewer:
        browser(look)
