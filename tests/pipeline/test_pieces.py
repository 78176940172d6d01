"""How a plan is cut into pieces, and what the pieces keep to."""

import json
import subprocess
import sys
import threading
import time
from collections import Counter
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cloudfree.errors import InputError, SceneError
from cloudfree.pipeline import pieces
from cloudfree.pipeline.runner import Runner
from cloudfree.steps.classifying import EvidenceStore
from cloudfree.steps.compositing import Composites
from cloudfree.steps.observations import Observations
from tests.support import scenes
from tests.support.results import read, reduced
from tests.support.servers import wait_until
from tests.support.web import Reply

JOB = {"bands": "red", "mask": "scl"}


@pytest.fixture
def started(monkeypatch):
    """The name of each step that is submitted, with its piece."""
    steps, submit = [], Runner.submit

    def noted(runner, step, run, piece, after):
        steps.append((step.__name__, piece))
        return submit(runner, step, run, piece, after)

    monkeypatch.setattr(Runner, "submit", noted)
    return steps


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Wider than a mask's tile."""
    return scenes.write_series(tmp_path_factory.mktemp("wide"), 3, (1300, 1100))


@pytest.mark.parametrize("most", [1, 3, 4, 20, 1000])
@pytest.mark.parametrize("chunk", [48, 250, 512])
def test_each_chunk_is_in_one_piece(planned, wide, most, chunk):
    source, _ = wide
    made = planned(source, bands="red", period="2d", chunk=chunk)
    tiling = Observations.of(made.plan, made.store).masks.tiling
    found = pieces.cut_into_pieces(made.plan, tiling, most)
    assert sorted(each for piece in found for each in piece.chunks) == tiling.all_chunks()
    assert most / 4 < max(len(piece.chunks) for piece in found) <= most or len(found) == 1
    assert len({piece.name for piece in found}) == len(found)


def test_small_chunks_and_short_periods_share_their_steps(run, tmp_path, started):
    source, reds = scenes.write_series(tmp_path / "in", days=14)
    job = JOB | {"period": "1d", "chunk": 32}
    result = run(source, end="2021-06-13", **job)
    assert_array_equal([read(each["image"])[0] for each in result["products"]], reds[:13])
    assert result["chunks"] == {"computed": 52, "cached": 0}
    assert [name for name, _ in started] == ["download_for_masks", "classify", "mask", "composite"]
    assert run(source, **job)["chunks"] == {"computed": 4, "cached": 52}


def test_a_job_of_one_piece_uses_every_core(run, tmp_path, monkeypatch, started):
    together, composite = threading.Barrier(4, timeout=30), Composites.make
    monkeypatch.setattr("cloudfree.pipeline.run.cores", lambda: 4)
    monkeypatch.setattr(
        Composites,
        "make",
        lambda own, chunk, *step: (
            (not step or together.wait() < 4) and composite(own, chunk, *step)
        ),
    )
    source, reds = scenes.write_series(tmp_path / "in")
    assert_array_equal(run(source, **JOB, chunk=32).image[0], reduced(np.nanmedian, reds))
    assert len({piece.name for _, piece in started}) == 1


def test_later_pieces_are_fetched_while_the_first_is_composited(run, web, monkeypatch):
    reds = np.stack([scenes.noise(day, (256, 1024)) for day in range(3)])
    for day, red in enumerate(reds, start=1):
        layers = {"red": red, "scl": scenes.flat(4, (128, 512), "uint8")}
        scenes.write_item(web.root, f"2021-06-0{day}", layers, blockxsize=128, blockysize=128)
    scenes.write_catalog(web.root)
    composite, began, blocks = Composites.make, threading.Event(), 3 * 16

    def held_back(request):
        """The last blocks come only once a piece is being composited."""
        return len(web.fetched("red")) > blocks and not began.wait(30) and Reply(404)

    def held_up(*given):
        began.set()
        wait_until(lambda: len(web.fetched("red")) > blocks, "the later pieces' blocks")
        return composite(*given)

    web.intercept = held_back
    monkeypatch.setattr(Composites, "make", held_up)
    result = run(f"{web.url}/catalog.json", **JOB, chunk=128, strict=True)
    assert_array_equal(result.image[0], reduced(np.nanmedian, reds))
    assert len(web.fetched("red")) > blocks


def test_a_store_too_small_for_a_chunk_has_every_mask_made_first(run, web, started):
    scenes.write_series(web.root, days=2, shape=(64, 128))
    run(f"{web.url}/catalog.json", **JOB, chunk=64)
    roomy = [name for name, _ in started]
    started.clear()
    with mock.patch("cloudfree.pipeline.run.chunks_that_fit", return_value=0.5):
        run(f"{web.url}/catalog.json", **JOB, chunk=64)
    masks, bands = (
        ["download_for_masks", "classify", "mask"],
        ["download_clear_blocks", "composite"],
    )
    assert roomy == (masks + bands) * 2
    assert [name for name, _ in started] == masks * 2 + bands * 2


def test_a_tile_that_pieces_share_is_classified_once(run, tmp_path, monkeypatch):
    source, _ = scenes.write_series(tmp_path / "in", shape=(128, 128))
    job, classify, times = {"buffer": 40, "chunk": 32}, EvidenceStore._classify, Counter()
    whole = run(source, **job)

    def counted(store, mask, tile, numbers, *more):
        times.update((mask, tile, number) for number in numbers)
        return classify(store, mask, tile, numbers, *more)

    monkeypatch.setattr(EvidenceStore, "_classify", counted)
    monkeypatch.setattr(pieces, "LONGEST_SIDE", 32)
    assert_array_equal(run(source, store=tmp_path / "other", **job).image, whole.image)
    assert set(times.values()) == {1}


def test_a_scene_that_fails_in_the_last_piece_is_left_out_of_the_first(run, tmp_path, monkeypatch):
    source, reds = scenes.write_series(tmp_path / "in", shape=(192, 192))
    path = next(tmp_path.glob("in/*20210603*/red.tif"))
    path.write_bytes(path.read_bytes()[:-500] + bytes(500))
    monkeypatch.setattr(pieces, "LONGEST_SIDE", 32)
    result = run(source, **JOB, chunk=32)
    assert_array_equal(result.image[0], reduced(np.nanmedian, reds[[0, 1, 3, 4]]))
    assert result["chunks"] == {"computed": 36, "cached": 0}


def test_scenes_that_each_fail_once_in_a_piece_are_all_kept(run, tmp_path, monkeypatch):
    source, reds = scenes.write_series(tmp_path / "in")
    faulty, composite = [path.name for path in tmp_path.glob("in/S2*")], Composites.make

    def failing(*given):
        if faulty:
            raise SceneError({faulty.pop(): "for a moment"})
        return composite(*given)

    monkeypatch.setattr(Composites, "make", failing)
    result = run(source, **JOB, strict=True)
    assert_array_equal(result.image[0], reduced(np.nanmedian, reds))


def test_a_failure_stops_the_downloads_of_the_other_pieces(run, web, monkeypatch):
    scenes.write_series(web.root, days=6, shape=(256, 1024))
    web.intercept = lambda request: time.sleep(0.02)
    seen = []

    def failing(*given):
        seen.append(len(web.log))
        raise InputError("no more")

    monkeypatch.setattr(Composites, "make", failing)
    with pytest.raises(InputError, match="no more"):
        run(f"{web.url}/catalog.json", **JOB, chunk=64)
    # The job has 1,536 blocks of red, and each of the files in flight may finish its chunk's four.
    assert len(web.log) - seen[0] < 500


_UNTRACKED = """
import json, sys
import cloudfree
from cloudfree.ui.cli import app
own = dict(source="in", mask="scl", store="store")
app("composite --source in --mask scl --store store --out cli --no-track".split(), standalone_mode=False)
cloudfree.classify(**own, out="classes", track=False)
cloudfree.search(**own)
cloudfree.load(**own).red.values
print(json.dumps([name for name in sys.modules if name.startswith("prefect")]))
"""


def test_an_untracked_run_never_imports_prefect(tmp_path):
    scenes.write_series(tmp_path / "in")
    printed = subprocess.check_output([sys.executable, "-c", _UNTRACKED], cwd=tmp_path, text=True)
    assert json.loads(printed.splitlines()[-1]) == []
    assert (tmp_path / "cli/summary.json").exists()


def test_a_cluster_needs_prefect(run, tmp_path):
    with pytest.raises(InputError, match="Leave out --dask or --no-track"):
        run(scenes.write_series(tmp_path / "in")[0], **JOB, dask="local")
