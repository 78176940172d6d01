"""Metadata and containers with bytes changed at random give scenes or a clear error."""

import json
import shutil
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr

from cloudfree.errors import CloudfreeError
from tests.support import scenes

TRIALS = 40


@pytest.fixture(autouse=True)
def _no_second_tries(monkeypatch):
    monkeypatch.setattr("cloudfree.io.hosts.FIRST_DELAY", 0)


def damaged(path, random):
    """Changes the file anew at each step, to printable bytes if it is text."""
    sound = np.fromfile(path, "u1")
    letters = (
        np.frombuffer(b'0123456789-.eE"<>{}[]= x', "u1") if sound.max() < 128 else np.arange(256)
    )
    for trial in range(TRIALS):
        raw = sound.copy()
        raw[random.integers(0, raw.size, 3)] = random.choice(letters, 3)
        path.write_bytes(raw[: None if trial % 8 else random.integers(raw.size)])
        yield


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "mtl", "zarr", "item", "safe"])
def test_no_damage_ends_in_a_traceback(planned, tmp_path, data, kind):
    folder, files = (
        tmp_path / "in",
        shutil.copytree(data / "field-cases/landsat-l1-renamed", tmp_path / "files"),
    )
    if kind == "mtl":
        folder, path = files, next(files.glob("*MTL.txt"))
        kept = [
            line
            for line in path.read_text().splitlines()
            if "REFLECTANCE_" in line or "SUN_" in line
        ]
        path.write_text("\n".join(kept))
    elif kind == "zarr":
        grid = {
            "time": [np.datetime64("2022-06-01", "ns")],
            "lat": np.arange(64) / 99,
            "lon": np.arange(64) / 99,
        }
        xr.Dataset({"red": (tuple(grid), scenes.noise(0)[None])}, grid).to_zarr(
            folder / "a.zarr", zarr_format=3, consolidated=False
        )
        path = folder / "a.zarr/red/zarr.json"
        path.write_text(json.dumps(json.loads(path.read_text())))
    elif kind == "item":
        scenes.write_item(folder, "2021-06-01", {"red": scenes.noise(0)})
        folder = path = next(folder.glob("*/item.json"))
    elif kind == "safe":
        shutil.copytree(
            next(data.glob("sentinel2/safe_products/S2B_MSIL1C*.SAFE")), folder / "a.SAFE"
        )
        path = next(folder.glob("*/MTD_MSIL1C.xml"))
    else:
        path = type(folder)(shutil.make_archive(folder / "order", kind, files))
    path.chmod(0o644)
    read = 0
    for _ in damaged(path, np.random.default_rng(0)):
        with suppress(CloudfreeError):
            found = planned(folder)
            read += max(found.plan.window.shape) > 1000 or found.bands.size > 0
    assert read < TRIALS
