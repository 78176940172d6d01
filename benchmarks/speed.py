"""cloudfree beside its peers, each as a whole command: ``python -m benchmarks.speed [CASE...]``."""

import argparse
import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import rasterio

from benchmarks import workload
from benchmarks.distant_host import DistantHost, distant_host
from benchmarks.harness import Bench, Cost, bench

_BANDS = ("--bands", "blue,green,red,nir")
_SCL = (*_BANDS, "--mask", "scl")
_LATENCY, _MEGABITS = 0.05, 200
_seconds = attrgetter("seconds")


def _cached(catalog: Path) -> Path:
    """Read the files once, so that whoever runs first does not pay for the disk."""
    for path in catalog.parent.rglob("*.tif"):
        with path.open("rb") as file:
            while file.read(2**22):
                pass
    return catalog


def _next_zone(catalog: Path) -> str:
    with rasterio.open(next(catalog.parent.rglob("*.tif"))) as first:
        return f"EPSG:{first.crs.to_epsg() + 1}"


def _difference(ours: str, theirs: Path) -> str:
    with rasterio.open(ours) as one, rasterio.open(theirs) as other:
        gaps = abs(one.read().astype("int32") - other.read())
    return f"{(gaps > 1).mean():.3%} of values over 1 DN apart" if gaps.any() else "identical"


class Cases:
    """Each case yields lines of its findings."""

    def __init__(self, on: Bench, catalogs: list[Path], threads: list[int], runs: int) -> None:
        self.on, self._catalogs, self._threads, self._runs = on, catalogs, threads, runs

    def _generated(self, size: int, passes: int = 24, distinct: int | None = None) -> Path:
        return _cached(workload.generate(self.on.folder, size, passes, distinct))

    def _layouts(self) -> Iterator[Path]:
        made = (workload.generate(self.on.folder, 4096, 24, None, own) for own in workload.LAYOUTS)
        return map(_cached, self._catalogs or made)

    def _main(self) -> Path:
        return next(self._layouts())

    def _ours(self, source: object, *flags: object, **how: Any) -> Cost:
        return self.on.cloudfree("composite", source, *flags, **how)

    def _peer(self, name: str, source: object, threads: int = os.cpu_count() or 1) -> Cost:
        return self.on.measure(
            "benchmarks.peers", name, source, self.on.folder / "peer.tif", threads
        )

    def _beside(self, name: str, ours: Cost, peer: Cost) -> str:
        same = _difference(ours.summary["products"][0]["image"], self.on.folder / "peer.tif")
        return (
            f"{name}: {ours}; peer {peer}; {peer.seconds / ours.seconds:.1f} times faster; {same}"
        )

    def tiny(self) -> Iterator[str]:
        source = self._generated(128, 6)
        for flags in (("--rule", "median,p40,max,greenest,geomedian"), _SCL):
            self._ours(source, *flags, PREFECT_API_URL="")  # compiles, and makes the database
        yield f"tiny job: {self._ours(source, *_SCL)}"
        yield f"tiny job, embedded server: {self._ours(source, *_SCL, PREFECT_API_URL='')}"
        with TemporaryDirectory() as empty:
            cost = self._ours(source, *_SCL, PREFECT_API_URL="", NUMBA_CACHE_DIR=empty)
        yield f"tiny job, embedded server, no kernel compiled yet: {cost}"

    def _race(self, source: Path) -> Iterator[str]:
        costs: defaultdict[str, list[Cost]] = defaultdict(list)
        for _ in range(self._runs):
            costs["default"].append(self._ours(source, *_BANDS))
            costs["S2Mosaic"].append(self._peer("S2Mosaic", source))
            costs["scl"].append(scl := self._ours(source, *_SCL))
            costs["odc-stac"].append(self._peer("odc-stac", source))
        middle = {name: sorted(own, key=_seconds)[len(own) // 2] for name, own in costs.items()}
        fastest = min(("S2Mosaic", "odc-stac"), key=lambda name: middle[name].seconds)
        for name, cost in middle.items():
            times = f"{middle[fastest].seconds / cost.seconds:.2f} times the speed of {fastest}"
            yield f"  {name}: {cost}; {times}"
        same = _difference(scl.summary["products"][0]["image"], self.on.folder / "peer.tif")
        yield f"  scl beside odc-stac: {same}"

    def median(self) -> Iterator[str]:
        for source in self._layouts():
            yield f"median, {source.parent.name}:"
            yield from self._race(source)

    def variants(self) -> Iterator[str]:
        first = self._ours(self._main(), *_SCL)
        yield f"median: {first}"
        for name, flags, keep in (
            ("unchanged rerun", _SCL, True),
            ("four rules", (*_SCL, "--rule", "median,p40,max,greenest"), False),
            ("at 30 m", (*_SCL, "--resolution", "30"), False),
            ("reprojected", (*_SCL, "--crs", _next_zone(self._main())), False),
        ):
            cost = self._ours(self._main(), *flags, keep=keep)
            yield f"{name}: {cost}; {cost.seconds / first.seconds:.2f} of median's time"

    def greenest(self) -> Iterator[str]:
        ours = self._ours(self._main(), *_SCL, "--rule", "greenest")
        yield self._beside("greenest", ours, self._peer("greenest", self._main()))

    def geomedian(self) -> Iterator[str]:
        source = self._generated(1296)
        ours = self._ours(source, *_SCL, "--rule", "geomedian")
        yield self._beside("geomedian, 1296 px", ours, self._peer("geomedian", source))

    def http(self) -> Iterator[str]:
        folder = self._main().parent
        with distant_host(folder, _LATENCY) as web:
            ours, fetched = self._ours(f"{web.url}/catalog.json", *_SCL), list(web.sent)
            peers = {}
            for threads in self._threads:
                _cached(folder / "catalog.json")
                peers[threads] = self._peer("odc-stac", f"{web.url}/catalog.json", threads)
                yield f"HTTP, peer on {threads} threads: {peers[threads]}"
        yield self._beside("HTTP", ours, min(peers.values(), key=_seconds))
        sent = sum(stop - start for _, start, stop in fetched)
        share = sent / sum(path.stat().st_size for path in folder.rglob("*.tif"))
        twice = sum(n - 1 for n in Counter(fetched).values())
        yield f"HTTP: {sent / 1e9:.2f} GB fetched, {share:.0%} of the files; {twice} ranges twice"

    def _fetched(self, source: Path, megabits: float, *flags: object) -> tuple[Cost, DistantHost]:
        with distant_host(source.parent, _LATENCY, megabits) as web:
            return self._ours(f"{web.url}/catalog.json", *_BANDS, *flags), web

    def line(self) -> Iterator[str]:
        months = self.on.cloudfree("search", self._main(), "--period", "month").summary["periods"]
        month = ("--start", months[2], "--end", months[2])
        hosts = {}
        for mask in ("scl", "auto"):
            cost, hosts[mask] = self._fetched(self._main(), _MEGABITS, *month, "--mask", mask)
            size, busy = hosts[mask].size / 1e6, hosts[mask].busy
            yield f"a month at {_MEGABITS} Mbit/s, {mask}: {cost}; {size:.0f} MB, {busy:.0%} busy"
        yield f"auto fetches {hosts['auto'].size / hosts['scl'].size:.2f} times the bytes of scl"

    def enough(self) -> Iterator[str]:
        source = self._catalogs[0] if self._catalogs else self._generated(2048, 72)
        for mask in ("scl", "auto"):
            (every, all_sent), (few, few_sent) = (
                self._fetched(source, math.inf, "--mask", mask, *flags)
                for flags in ((), ("--enough", 10))
            )
            share = few_sent.size / all_sent.size
            yield f"all passes, {mask}: {every}; --enough 10: {few}; {share:.1%} of the bytes"

    def periods(self) -> Iterator[str]:
        source = self._generated(64, 100)
        whole, many = (self._ours(source, *_BANDS, "--period", each) for each in ("all", "16d"))
        count, times = len(many.summary["products"]), many.seconds / whole.seconds
        yield f"{count} periods of 64 px: {many}; {times:.2f} times as long as one of all passes"

    def area(self) -> Iterator[str]:
        small, large = (self._ours(self._generated(side, 24, 3), *_SCL) for side in (2048, 6476))
        time_, memory = large.seconds / small.seconds, large.memory / small.memory
        yield f"2048 px: {small}; 6476 px: {large}; time x {time_:.1f}, memory x {memory:.2f}"

    def passes(self) -> Iterator[str]:
        cost = self._ours(self._generated(2048, 240, 6), *_SCL, "--memory", "1GB")
        yield f"240 passes of 2048 px in --memory 1GB: {cost}"

    def series(self) -> Iterator[str]:
        source, months = self._generated(2048, 72, 13), ("--period", "month")
        self._ours(self._generated(128, 12), *_BANDS, *months, "--fill", "estimate")  # compiles
        for mask in ("scl", "auto"):
            plain = self._ours(source, *_BANDS, *months, "--mask", mask)
            yield f"twelve months of 2048 px, {mask}: {plain}"
            for flags in ("--fill estimate", "--rule smooth", "--rule smooth --fill estimate"):
                cost = self._ours(source, *_BANDS, *months, "--mask", mask, *flags.split())
                yield f"  {flags}: {cost}; {cost.seconds / plain.seconds:.2f} times as long"

    def tile(self) -> Iterator[str]:
        yield f"10980 px tile: {self._ours(self._generated(10_980, 24, 3), *_SCL)}"

    def plan(self) -> Iterator[str]:
        source = workload.country(self.on.folder)
        yield f"planning 1,810 scenes: {self.on.cloudfree('search', source)}"


def main() -> None:
    """Run the cases that are named, or all of them."""
    names = [name for name in vars(Cases) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(names))
    parser.add_argument("--folder", type=Path, default=Path("build/bench"), help="needs 20 GB")
    parser.add_argument(
        "--catalog", type=Path, nargs="+", default=[], help="your own scenes, as the main workloads"
    )
    parser.add_argument("--runs", type=int, default=3, help="of each command in the case median")
    parser.add_argument(
        "--threads", type=int, nargs="+", default=[4, 8], help="the peer's tries over HTTP"
    )
    options = parser.parse_args()
    if unknown := set(options.cases) - set(names):
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(names)}")
    with bench(options.folder.absolute()) as on:
        cases = Cases(on, options.catalog, options.threads, options.runs)
        for name in options.cases or names:
            for line in getattr(cases, name)():
                print(line, flush=True)


if __name__ == "__main__":
    main()
