"""Over 10,000 chunks in three UTM zones, killed and resumed: ``python -m benchmarks.long_run``."""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import rasterio
import requests
from rasterio.transform import from_origin

from benchmarks.harness import bench

#: Three scenes side by side, each over its own zone, in pixels of 1 km.
_ZONES, _SHAPE, _DAYS = (32632, 32633, 32634), (1700, 520), (1, 6, 11)
_KILLED_AT = 40  # percent


class Reading(NamedTuple):
    """Seconds from the start, the percentage of chunks that are done, and the flow's memory."""

    seconds: float
    percent: float
    megabytes: float


def _write_scenes(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    for zone, day in ((zone, day) for zone in _ZONES for day in _DAYS):
        classes = np.where(random.random((17, 13)) < 0.3, 9, 4).repeat(100, 0).repeat(40, 1)
        with rasterio.open(
            folder / f"S2A_T{zone % 100}NPS_202406{day:02}_L2A.tif", "w", driver="GTiff", count=2,
            height=_SHAPE[0], width=_SHAPE[1], dtype="uint16", nodata=0, crs=f"EPSG:{zone}",
            transform=from_origin(240_000, 5_700_000, 1000, 1000), tiled=True, interleave="band",
        ) as scene:  # fmt: skip
            scene.write(np.stack([random.integers(200, 3000, _SHAPE), classes]).astype("uint16"))
            scene.descriptions = ("B04", "SCL")


def _percent(server: str, since: str) -> float:
    newest = {"artifacts": {"type": {"any_": ["progress"]}}, "sort": "CREATED_DESC", "limit": 1}
    reply = requests.post(f"{server}/artifacts/filter", json=newest, timeout=60)
    found = reply.json() if reply.ok else []
    return found[0]["data"] if found and found[0]["created"] > since else 0


def _watch(command: list[str], server: str, until: float) -> tuple[list[Reading], str]:
    """Run it, and kill it and its workers at that percentage. Returns what it printed too."""
    since, began, readings = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime()), time.monotonic(), []
    env = os.environ | {"PREFECT_API_URL": server}
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as process:
        flow = psutil.Process(process.pid)
        while process.poll() is None and (not readings or readings[-1].percent < until):
            done, memory = _percent(server, since), flow.memory_info().rss / 1e6
            if not readings or done > readings[-1].percent:
                readings.append(Reading(time.monotonic() - began, done, memory))
            time.sleep(0.5)
        for each in (*flow.children(recursive=True), flow) if until < 100 else ():
            each.kill()
        return readings, process.communicate()[0]


def _show(title: str, readings: list[Reading], chunks: int) -> None:
    seconds, percent, memory = np.array(readings).T
    print(title, flush=True)
    for tenth in range(10, int(percent[-1]) + 1, 10):
        took = np.diff(np.interp([max(tenth - 10, 1), tenth], percent, seconds))[0]
        each = 1000 * took / (chunks * min(tenth - 1, 10) / 100)
        print(
            f"  to {tenth:3}%: {each:5.0f} ms a chunk, {np.interp(tenth, percent, memory):.0f} MB"
        )


def _pixels(summary: dict[str, Any]) -> np.ndarray:
    with rasterio.open(summary["products"][0]["image"]) as image:
        return image.read()


def main() -> None:
    """Other options, such as ``--dask local --store s3://...``, are given to the job."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="an empty folder to work in")
    given, flags = parser.parse_known_args()
    _write_scenes(scenes := given.folder / "scenes")
    job = ["--bands", "red", "--mask", "scl", "--sensor", "sentinel2-l2a"]
    with bench(given.folder) as own:
        expected = _pixels(own.cloudfree("composite", scenes, *job).summary)
        places = ["--store", str(given.folder / "long-store"), "--out", str(given.folder / "long")]
        command = [sys.executable, "-P", "-m", "cloudfree", "composite", "--source", str(scenes)]
        command += [*job, *places, "--chunk", "16", "--json", *flags]
        killed, _ = _watch(command, own.server, _KILLED_AT)
        resumed, printed = _watch(command, own.server, 100)
        summary = json.loads(printed)
        chunks = sum(summary["chunks"].values())
        _show(f"{chunks:,} chunks, until killed:", killed, chunks)
        _show(f"Resumed, with {summary['chunks']['cached']:,} cached:", resumed, chunks)
        print(f"The same pixels as in large chunks: {np.array_equal(_pixels(summary), expected)}")


if __name__ == "__main__":
    main()
