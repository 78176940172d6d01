"""The labelling page and its server."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import urljoin

import numpy as np
import pytest
import requests
from numpy.testing import assert_array_equal
from scipy import ndimage

import cloudfree
from cloudfree.errors import InputError
from cloudfree.jobs.training import Labelling
from cloudfree.ui.labelling.image import read_pass_image
from cloudfree.ui.labelling.journal import Change, Journal
from cloudfree.ui.labelling.server import label_server
from tests.support.results import balanced, read
from tests.support.scenes import noise, write_raster

WHITE, YELLOW, RED = [255, 255, 255, 255], [255, 255, 0, 255], [255, 0, 0, 255]


@contextmanager
def command(scene, folder, port=0):
    """``cloudfree label`` in a process of its own, which is killed without warning at the end."""
    options = ["--no-browser", "--port", str(port), "--store", folder / "store"]
    arguments = [sys.executable, "-m", "cloudfree", "label", scene, *options]
    with subprocess.Popen(arguments, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.kill()


class Labeller:
    """What a person does on the page."""

    def __init__(self, page, url):
        self.page = page
        page.goto(url)
        self.settle()

    def settle(self):
        self.page.wait_for_selector("#status:text-is('Saved')")

    def click(self, row, col):
        box = self.page.locator("#picture").bounding_box()
        size = box["width"] / 512
        self.page.mouse.click(box["x"] + (col + 0.5) * size, box["y"] + (row + 0.5) * size)

    def label(self, place, key, grow=0):
        self.click(*place)
        self.page.locator("#grow").fill(str(grow))
        self.press(key)

    def press(self, key):
        self.page.keyboard.press(key)
        self.settle()

    def colour(self, row, col):
        return self.page.evaluate(
            """async ([x, y]) => {
                await new Promise(requestAnimationFrame);
                return [...picture.getContext("2d").getImageData(x, y, 1, 1).data];
            }""",
            [int(col), int(row)],
        )

    def text(self, name):
        return self.page.inner_text(f"#{name}")


@pytest.mark.extended
def test_a_real_scene_is_labelled_by_clicks_and_trains_models(data, browser, classify, tmp_path):
    folder = data / "landsat/c2l2-decimated-scenes"
    scene, quality = folder / "*_005009_*", read(next(folder.glob("*_005009_*QA_PIXEL.TIF")))[0]
    cloud, snow = quality & 0b1001 == 0b1000, quality & 0b111111 == 0b100000
    random = np.random.default_rng(0)
    clouds, snows = (
        random.permutation(np.argwhere(ndimage.binary_erosion(each, iterations=3)))[:15]
        for each in (cloud, snow)
    )

    def first_sitting(page):
        person = Labeller(page, url)
        plain = person.colour(*clouds[0])
        person.click(*clouds[0])
        assert person.text("selection").startswith("1 selected")
        assert person.colour(*clouds[0]) != plain
        page.locator("#grow").fill("40")
        assert int(person.text("selection").split()[0]) > 5
        person.label(clouds[0], "1")
        assert person.colour(*clouds[0]) == WHITE
        person.label(clouds[0], "2")
        assert (person.colour(*clouds[0]), person.text("clash")[:13]) == (RED, "1 in conflict")
        assert (read(next(tmp_path.glob("labels/*.tif"))) == 255).all()
        person.press("c")
        person.press("Shift+Digit2")
        assert (person.colour(*clouds[0]), person.text("clash")) == (YELLOW, "")
        person.press("z")
        person.press("z")
        assert person.colour(*clouds[0]) == WHITE

        before = page.locator("#picture").bounding_box()
        page.mouse.move(400, 400)
        page.mouse.down()
        page.mouse.move(430, 410)
        page.mouse.up()
        assert page.locator("#picture").bounding_box()["x"] == pytest.approx(before["x"] + 30)
        person.press("+")
        assert page.locator("#picture").bounding_box()["width"] == 1.5 * before["width"]
        person.press("f")
        page.check("#spare")
        for one, other in zip(clouds, snows, strict=True):
            person.label(one, "1", grow=25)
            person.label(other, "2", grow=25)
        share = person.text("share")
        page.reload()
        person.settle()
        assert person.text("share") == share
        return share

    with command(scene, tmp_path) as url:
        share = browser(first_sitting)
    labels = read(next(tmp_path.glob("labels/*.tif")))[0]
    assert float(share.split("%")[0]) == pytest.approx(
        100 * (labels != 255).sum() / (quality != 1).sum(), abs=0.5
    )
    with command(scene, tmp_path) as url:
        assert browser(lambda page: Labeller(page, url).text("share")) == share

    options = {"store": tmp_path / "store", "out": tmp_path / "models", "samples": 4000}
    summary = cloudfree.train(
        source=scene, labels=tmp_path / "labels", model="codebook,cart", **options, track=False
    )
    for model in summary["models"]:
        found = classify(scene, mask=model["file"])[0]
        assert balanced(found[cloud | snow] == 1, cloud[cloud | snow]) > 0.85, model["kind"]


def halves(path, bright_side):
    bright = (np.indices((2, 64, 64))[2] < 32) == (bright_side == "west")
    values = (np.where(bright, 6000, 500) + noise(0, (2, 64, 64), 1, 99)).astype("uint16")
    return write_raster(path, values, ["red", "nir"])


@contextmanager
def serving(source, tmp_path, **options):
    own = {"source": source, "out": tmp_path / "labels", "store": tmp_path / "store", "clusters": 2}
    with label_server(Labelling.from_options(own | options)) as server:
        yield server


def post(server, change, **headers):
    own = {"X-Scene": requests.get(server.url + "scene").json()["id"]}
    return requests.post(server.url + "change", json.dumps(change), headers=own | headers)


def test_other_origins_stale_pages_and_bad_changes_are_refused(tmp_path):
    change = {"action": "add", "code": 1, "clusters": [0]}
    with serving(halves(tmp_path / "S2_L2A_2021-06-01.tif", "west"), tmp_path) as server:
        assert server.url.startswith("http://127.0.0.1:")
        own = {"X-Scene": server.journal.image.fingerprint}
        bare = requests.post(urljoin(server.url, "/change"), json=change, headers=own)
        assert (bare.status_code, "whole address" in bare.text) == (403, True)
        assert post(server, change, Origin="http://other.example").status_code == 403
        assert (
            requests.get(server.url + "index", headers={"Host": "other.example"}).status_code == 403
        )
        assert post(server, change, **{"X-Scene": "another"}).status_code == 409
        for wrong in ({"clusters": [2]}, {"clusters": [-1]}, {"code": 9}, {"action": "paint"}):
            assert post(server, change | wrong).status_code == 400
        assert server.journal.state() == {"labels": [0, 0], "changes": 0}
        assert post(server, change).json() == {"labels": [2, 0], "changes": 1}


def test_a_change_that_was_not_saved_says_so_and_names_stay_text(browser, tmp_path):
    scene = halves(tmp_path / "S2_L2A_<b>x_2021-06-01.tif", "west")

    def steps(page):
        with serving(scene, tmp_path) as server:
            person = Labeller(page, server.url)
        assert "<b>x" in person.text("title")
        page.keyboard.press("n")
        page.keyboard.press("1")
        page.wait_for_selector("#status:has-text('Not saved')")
        assert person.text("share").startswith("0.0%")

    browser(steps)


def test_labels_are_never_laid_on_other_clusters(tmp_path):
    scene = halves(tmp_path / "in/S2_L2A_2021-06-01.tif", "west")
    for options, message in (({}, "already open"), ({"out": "s3://labels"}, "local folder")):
        with serving(scene, tmp_path), pytest.raises(InputError, match=message):
            serving(scene, tmp_path, **options).__enter__()
    with pytest.raises(InputError, match="other pixels or options"):
        serving(scene, tmp_path, clusters=3).__enter__()
    next(tmp_path.glob("labels/*.npz")).write_bytes(b"")
    with pytest.raises(InputError, match="damaged"):
        serving(scene, tmp_path).__enter__()
    halves(tmp_path / "in/S2_L2A_2021-06-02.tif", "west")
    with pytest.raises(InputError, match="2 passes"):
        serving(scene.parent, tmp_path).__enter__()


def test_two_passes_of_one_day_keep_their_own_labels(classify, tmp_path):
    for time, side in (("090000", "west"), ("130000", "east")):
        scene = halves(tmp_path / f"in/S2_L2A_20210601T{time}.tif", side)
        with serving(scene, tmp_path) as server:
            bright = int(server.journal.clusters.vectors[:, 0].argmax())
            post(server, {"action": "add", "code": 1, "clusters": [bright]})
            post(server, {"action": "add", "code": 0, "clusters": [1 - bright]})
    options = {"store": tmp_path / "store", "out": tmp_path / "models", "model": "cart"}
    summary = cloudfree.train(
        source=scene.parent, labels=tmp_path / "labels", **options, track=False
    )
    west = np.indices((64, 64))[1] < 32
    assert_array_equal(classify(scene.parent, mask=summary["model"]), [west, ~west])


def test_no_cluster_is_both_trained_and_tested_on(tmp_path):
    """Labels that are pure chance: a fair test scores about a half, and one that leaks scores 1."""
    random = np.random.default_rng(0)
    colours = random.integers(300, 9000, (40, 2)).astype("uint16")
    scene = write_raster(
        tmp_path / "in/S2_L2A_2021-06-01.tif",
        np.moveaxis(colours[random.integers(0, 40, (64, 64))], 2, 0),
        ["red", "nir"],
    )
    job = Labelling(
        source=str(scene),
        out=str(tmp_path / "labels"),
        store=str(tmp_path / "store"),
        clusters=40,
        repair=False,
    )
    (tmp_path / "labels").mkdir()
    journal = Journal(read_pass_image(job), tmp_path / "labels")
    for code, clusters in enumerate(np.array_split(random.permutation(len(journal.sizes)), 2)):
        journal.apply(Change(action="add", code=code, clusters=clusters.tolist()))
    own = {"source": scene, "store": tmp_path / "store"}
    trained = cloudfree.train(
        **own, labels=tmp_path / "labels", model="cart", out=tmp_path / "models", track=False
    )
    assert trained["samples"]["split"] == "cluster"
    assert trained["models"][0]["overall_accuracy"] < 0.8

    # The model that is kept has learned every cluster, so its own labels flatter it.
    renamed = shutil.copy(journal.raster, tmp_path / "truth_2021-06-01.tif")
    found = cloudfree.assess(
        **own, mask=trained["model"], reference=renamed, out=tmp_path / "assessed", track=False
    )
    counts = np.array(found["comparisons"][0]["confusion"]["counts"])
    assert np.trace(counts) == counts.sum() and found["comparisons"][0]["overall_accuracy"] is None
    assert "was trained on" in found["warnings"][-1] and "was trained on" in found["headline"]
    other = write_raster(tmp_path / "other_2021-06-01.tif", (noise(0) % 2).astype("uint8"))
    found = cloudfree.assess(
        **own, mask=trained["model"], reference=other, out=tmp_path / "other", track=False
    )
    assert not found["comparisons"][0]["own_labels"]

    journal.raster.with_suffix(".npz").unlink()
    leaking = cloudfree.train(
        **own, labels=tmp_path / "labels", model="cart", out=tmp_path / "leaking", track=False
    )
    assert (
        leaking["models"][0]["overall_accuracy"] is None and "no score" in leaking["warnings"][-1]
    )
    assert leaking["models"][0]["measure"] == "agreement with its own clusters"
