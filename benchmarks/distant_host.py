"""A loopback file server that answers late, as a bucket on another continent does."""

import math
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class DistantHost(ThreadingHTTPServer):
    """Serves the files of ``folder``, whole or by ranges, each after ``latency`` seconds.

    All answers share one line of so many ``megabits`` a second.
    """

    request_queue_size = 128

    def __init__(self, folder: Path, latency: float, megabits: float) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.latency, self._rate = folder, latency, megabits * 1e6 / 8
        self.url = f"http://127.0.0.1:{self.server_port}"
        #: The path, and the start and stop in bytes, of each part of a GeoTIFF that was sent.
        self.sent: list[tuple[str, int, int]] = []
        self._lock, self._first, self._free = threading.Lock(), math.inf, 0.0

    def wait_for_line(self, size: int) -> None:
        """Return when so many bytes would have passed, behind all that were asked for before."""
        with self._lock:
            now = time.monotonic()
            self._first = min(self._first, now - self.latency)
            self._free = done = max(self._free, now) + size / self._rate
        time.sleep(max(done - time.monotonic(), 0))

    @property
    def size(self) -> int:
        """The bytes of GeoTIFFs that were sent."""
        return sum(stop - start for _, start, stop in self.sent)

    @property
    def busy(self) -> float:
        """The share of the time from the first request to the last in which the line was in use."""
        return self.size / self._rate / (self._free - self._first)


class _Handler(BaseHTTPRequestHandler):
    server: DistantHost
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        time.sleep(self.server.latency)
        path = self.server.folder / self.path.lstrip("/")
        if not path.is_file():
            return self.send_error(404)
        size = path.stat().st_size
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        start, stop = (int(asked[1]), min(int(asked[2]) + 1, size)) if asked else (0, size)
        self.server.wait_for_line((stop - start) * (self.command == "GET"))
        self.send_response(206 if asked else 200)
        if asked:
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{size}")
        self.send_header("ETag", f'"{size}"')
        self.send_header("Content-Length", str(stop - start))
        self.end_headers()
        if self.command == "GET":
            with path.open("rb") as file:
                self.connection.sendfile(file, start, stop - start)
            if path.suffix == ".tif":
                self.server.sent.append((self.path, start, stop))

    do_HEAD = do_GET

    def log_message(self, *line: object) -> None:
        pass


@contextmanager
def distant_host(folder: Path, latency: float, megabits: float = math.inf) -> Iterator[DistantHost]:
    """Serve for as long as the block runs."""
    with DistantHost(folder, latency, megabits) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
