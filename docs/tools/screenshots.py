"""Remakes the manual's screenshots by following the tutorial, in a temporary folder.

    python -m docs.tools.screenshots [PORT]

It needs Chromium, and the extras ``demo`` and ``dev``.
"""

import io
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import requests
from PIL import Image
from playwright.sync_api import Page, sync_playwright

DOCS = Path(__file__).absolute().parents[1]
SCENES = "cloudfree-demo/scenes"
_OFFLINE = ["--proxy-server=http://127.0.0.1:9", "--disable-background-networking"]
#: Takes the temporary folder's name out of the paths that a page shows.
_HIDE_FOLDER = """folder => {
  const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) texts.currentNode.data = texts.currentNode.data.replaceAll(folder, "");
}"""


def run(command: str) -> None:
    """Run a command line that has no quotes."""
    subprocess.run(command.split(), check=True)


@contextmanager
def serving(command: str) -> Iterator[str]:
    """Start a server, and give the first address that it prints."""
    with subprocess.Popen(command.split(), stdout=subprocess.PIPE, text=True) as server:
        try:
            yield next(line for line in server.stdout or () if "http://" in line).split()[-1]
        finally:
            server.terminate()


def save(page: Page, name: str) -> None:
    """Write what the window shows, in 256 colours to keep the file small."""
    page.wait_for_timeout(1500)  # for tiles and transitions
    page.evaluate(_HIDE_FOLDER, f"{Path.cwd()}/")
    picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    small = picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=4)
    small.save(DOCS / "images" / f"{name}.png", optimize=True)


def reports(page: Page) -> None:
    """The top of a composite's report, and the months of a series."""
    page.set_viewport_size({"width": 1000, "height": 1150})
    page.goto(Path("summer/report.html").absolute().as_uri())
    save(page, "report")
    page.set_viewport_size({"width": 1000, "height": 540})
    for folder in ("months", "filled"):
        page.goto(Path(folder, "report.html").absolute().as_uri())
        page.locator("h2").first.evaluate("heading => heading.scrollIntoView()")
        save(page, folder)


def viewer(page: Page) -> None:
    """The map, swiped against a cloudy pass, with one pixel's observations."""
    page.set_viewport_size({"width": 1400, "height": 860})
    with serving("cloudfree view summer --no-browser") as address:
        page.goto(address)
        page.wait_for_selector(".leaflet-tile-loaded")
        page.check("#swipe")
        page.wait_for_selector("#right :text('The pass of')")
        page.mouse.click(620, 330)
        page.wait_for_selector("#chart circle", timeout=120_000)
        save(page, "viewer")


def labelling(page: Page) -> None:
    """A partly cloudy pass, with its cloud labelled and some forest selected."""
    page.set_viewport_size({"width": 1100, "height": 800})
    scene = f"{SCENES}/S2_L2A_2018-06-06.tif"
    with serving(f"cloudfree label {scene} --clusters 300 --no-browser") as address:
        page.goto(address)
        page.wait_for_selector("#status:text-is('Saved')")
        page.mouse.click(640, 330)
        page.locator("#grow").fill("50")
        page.keyboard.press("1")
        page.mouse.click(250, 330)
        page.locator("#grow").fill("15")
        save(page, "labelling")


def log_in(page: Page, link: str) -> tuple[str, requests.Session]:
    """Open the link that the service prints. Gives the UI's address, and a client of its API."""
    page.goto(link)
    page.get_by_role("link", name="Deployments").wait_for()
    ui, _, password = link.partition("/login#")
    os.environ["PREFECT_API_AUTH_STRING"] = password
    client = requests.Session()
    name, _, secret = password.partition(":")
    client.auth = (name, secret)
    return ui, client


def service(page: Page, port: str) -> None:
    """The tutorial's scheduled run in the Prefect UI, and the short form."""
    shutil.copy(DOCS.parent / "examples/monthly_schedule.yaml", ".")
    serve = f"cloudfree serve --port {port}"
    page.set_viewport_size({"width": 1280, "height": 860})
    with serving(f"{serve} --deployments monthly_schedule.yaml") as link:
        ui, client = log_in(page, link)
        os.environ["PREFECT_API_URL"] = api = f"{ui}/api"
        run("prefect deployment run composite/forest-monthly --start-at 2018-10-03 --watch")
        del os.environ["PREFECT_API_URL"]
        runs = client.post(f"{api}/flow_runs/filter", json={"sort": "START_TIME_DESC"}).json()
        page.goto(f"{ui}/v2/runs/flow-run/{runs[0]['id']}")
        page.wait_for_selector("canvas")
        page.wait_for_timeout(4000)  # the graph is drawn on a canvas, with no sign of its end
        save(page, "prefect-run")
    with serving(serve) as link:
        ui, client = log_in(page, link)
        quick = client.get(f"{ui}/api/deployments/name/composite/quick").json()
        page.goto(f"{ui}/v2/deployments/deployment/{quick['id']}/run")
        page.get_by_label("First day").wait_for()
        save(page, "prefect-form")


def main(port: str = "4200") -> None:
    """Run the tutorial's jobs, and photograph their pages."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        os.chdir(folder)
        os.environ.pop("PREFECT_API_URL", None)
        os.environ.update(CLOUDFREE_HOME=f"{folder}/home", PREFECT_HOME=f"{folder}/prefect")
        run("cloudfree demo")
        composite = f"cloudfree composite --source {SCENES}"
        run(f"{composite} --start 2018-05 --end 2018-09 --out summer")
        months = f"{composite} --start 2018-05 --end 2018-10 --period month"
        run(f"{months} --out months")
        run(f"{months} --fill estimate --out filled")
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=_OFFLINE
        )
        page = browser.new_page()
        reports(page)
        viewer(page)
        labelling(page)
        service(page, port)


if __name__ == "__main__":
    main(*sys.argv[1:])
