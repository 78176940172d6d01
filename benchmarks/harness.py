"""Running whole commands, and measuring their time, memory and reading. Needs Linux."""

import compileall
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from cloudfree.service.server import prefect_server


@dataclass(frozen=True)
class Cost:
    """Wall time in seconds, peak resident memory and what was read from files in GB, and stdout."""

    seconds: float
    memory: float
    read: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.memory:.2f} GB peak, {self.read:.2f} GB read"

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads(self.output)


def _cost(command: list[str], env: dict[str, str]) -> Cost | None:
    began = time.monotonic()
    with subprocess.Popen(
        [sys.executable, "-m", *command], env=env, stdout=subprocess.PIPE, text=True
    ) as process:
        output = process.stdout.read()
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)  # keeps its /proc folder
        seconds = time.monotonic() - began
        read = int(Path(f"/proc/{process.pid}/io").read_text().split()[1])
        _, status, usage = os.wait4(process.pid, 0)
    return None if status else Cost(seconds, usage.ru_maxrss * 1024 / 1e9, read / 1e9, output)


@dataclass(frozen=True)
class Bench:
    """A folder to work in, and the address of a running Prefect server."""

    folder: Path
    server: str

    def measure(self, *command: object, **settings: str) -> Cost:
        """Run a Python module, with these environment variables set."""
        own = {"PREFECT_HOME": str(self.folder / "prefect"), "PREFECT_API_URL": self.server}
        # A child's peak memory starts from its parent's, so a small process stands between.
        with get_context("spawn").Pool(1) as pool:
            cost = pool.apply(_cost, (list(map(str, command)), os.environ | own | settings))
        if cost is None:
            raise SystemExit(f"{command} failed")
        return cost

    def cloudfree(
        self,
        command: str,
        source: object,
        *flags: object,
        keep: bool = False,
        **settings: str,
    ) -> Cost:
        """Run a command on an empty store, unless ``keep`` is set."""
        store, out = self.folder / "store", self.folder / "out"
        for each in () if keep else (store, out):
            shutil.rmtree(each, ignore_errors=True)
        own = ("--source", source, "--store", store, "--out", out, "--json")
        return self.measure("cloudfree", command, *own, *flags, **settings)


@contextmanager
def bench(folder: Path) -> Iterator[Bench]:
    """Start a Prefect server for the length of a benchmark."""
    folder.mkdir(parents=True, exist_ok=True)
    # pip has done this for the peers, but does not for an editable install.
    for package in ("cloudfree", "flows", "models", "tasks"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = {"PREFECT_HOME": str(folder / "prefect-server")}
    with prefect_server("127.0.0.1", port, folder, settings) as url:
        yield Bench(folder, url)
