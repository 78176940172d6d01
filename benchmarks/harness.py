"""Running whole commands, and measuring their time and peak memory."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tests import servers


@dataclass(frozen=True)
class Cost:
    """Wall time in seconds, peak resident memory in GB, and what the command printed."""

    seconds: float
    memory: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.memory:.2f} GB"

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads(self.output)


@dataclass(frozen=True)
class Bench:
    """A folder to work in, and the address of a running Prefect server."""

    folder: Path
    server: str

    def measure(self, *command: object, embedded: bool = False) -> Cost:
        env = os.environ | {"PREFECT_HOME": str(self.folder / "prefect")}
        env["PREFECT_API_URL"] = "" if embedded else self.server
        began = time.monotonic()
        with subprocess.Popen(
            [sys.executable, "-m", *map(str, command)], env=env, stdout=subprocess.PIPE, text=True
        ) as process:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{command} failed")
        return Cost(time.monotonic() - began, usage.ru_maxrss / 2**20, output)

    def cloudfree(
        self,
        command: str,
        source: object,
        *flags: object,
        keep: bool = False,
        embedded: bool = False,
    ) -> Cost:
        """Run a command on an empty store, unless ``keep`` is set."""
        store, out = self.folder / "store", self.folder / "out"
        for each in () if keep else (store, out):
            shutil.rmtree(each, ignore_errors=True)
        own = ("--source", source, "--store", store, "--out", out, "--json")
        return self.measure("cloudfree", command, *own, *flags, embedded=embedded)


@contextmanager
def bench(folder: Path) -> Iterator[Bench]:
    """Start a Prefect server for the length of a benchmark."""
    folder.mkdir(parents=True, exist_ok=True)
    with servers.prefect(servers.free_port(), folder) as url:
        yield Bench(folder, url)
