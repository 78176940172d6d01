"""The labelling page's server. It answers on loopback, and only to its own page."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import ValidationError

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.jobs.training import Labelling
from cloudfree.labelling.image import read_pass_image
from cloudfree.labelling.journal import CLASSES, Change, Journal
from cloudfree.models.codebook.quantising import spreads
from cloudfree.text.locations import is_url

_PAGES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/picture.js": ("picture.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_MOST_BYTES = 2**20


class LabelServer(ThreadingHTTPServer):
    """Serves one pass's journal."""

    journal: Journal

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.server_port}/"

    def scene(self) -> dict[str, Any]:
        """What the page needs once. The vectors are at equal variance, as the slider measures."""
        journal, image = self.journal, self.journal.image
        vectors = journal.clusters.vectors
        return {
            "id": image.fingerprint,
            "title": image.title,
            "file": str(journal.raster),
            "height": image.plan.window.shape[0],
            "width": image.plan.window.shape[1],
            "bands": image.plan.bands,
            "picture": image.picture,
            "classes": [
                dict(zip(("code", "name", "colour"), each, strict=True)) for each in CLASSES
            ],
            "vectors": (vectors / spreads(vectors)).round(4).tolist(),
            "sizes": journal.sizes.tolist(),
        }


class _Handler(BaseHTTPRequestHandler):
    server: LabelServer
    timeout = 30

    def _send(self, status: int, body: bytes, kind: str) -> None:
        self.send_response(status)
        for name, value in (_HEADERS | {"Content-Type": kind, "Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def _json(self, document: Any, status: int = 200) -> None:
        self._send(status, json.dumps(document).encode(), "application/json")

    def _refused(self) -> bool:
        """Another site may send requests here, or point a name of its own at this address."""
        host, port = self.headers.get("Host"), self.server.server_port
        own = host in (f"127.0.0.1:{port}", f"localhost:{port}")
        if own and self.headers.get("Origin", f"http://{host}") == f"http://{host}":
            return False
        self._json({"error": f"Only the page at {self.server.url} may ask."}, 403)
        return True

    def do_GET(self) -> None:
        if self._refused():
            return
        journal, band = self.server.journal, re.fullmatch(r"/band/(\d{1,3})", self.path)
        if self.path in _PAGES:
            name, kind = _PAGES[self.path]
            self._send(200, (files(__package__) / name).read_bytes(), f"{kind}; charset=utf-8")
        elif self.path == "/scene":
            self._json(self.server.scene())
        elif self.path == "/labels":
            self._json(journal.state())
        elif self.path == "/index":
            self._send(
                200, journal.clusters.index.astype("<u2").tobytes(), "application/octet-stream"
            )
        elif band and int(band[1]) < len(journal.image.values):
            self._send(
                200, journal.image.stretched(int(band[1])).tobytes(), "application/octet-stream"
            )
        else:
            self._json({"error": "There is no such page."}, 404)

    def do_POST(self) -> None:
        if self._refused():
            return
        journal, length = self.server.journal, self.headers.get("Content-Length", "")
        if not length.isdecimal() or int(length) > _MOST_BYTES:
            return self._json(
                {"error": "The request is too long, or does not say its length."}, 413
            )
        body = self.rfile.read(int(length))
        # A tab may outlive its server, and the next one on this port may have other clusters.
        if self.headers.get("X-Scene") != journal.image.fingerprint:
            return self._json({"error": "The server has another scene now. Reload the page."}, 409)
        try:
            if self.path == "/change":
                journal.apply(Change.model_validate_json(body))
            elif self.path == "/undo":
                journal.undo()
            else:
                return self._json({"error": "There is no such action."}, 404)
        except ValidationError as error:
            return self._json({"error": f"That is no change: {error.errors()[0]['msg']}."}, 400)
        except CloudfreeError as error:
            return self._json({"error": str(error)}, 400 if isinstance(error, InputError) else 500)
        self._json(journal.state())

    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextmanager
def label_server(job: Labelling) -> Iterator[LabelServer]:
    """Read and quantise the pass, and give a server that is ready to ``serve_forever``."""
    if is_url(job.out):
        raise InputError(f"--out {job.out}: labels are saved at every click. Give a local folder.")
    try:
        server = LabelServer(("127.0.0.1", job.port), _Handler)
    except OSError as error:
        raise InputError(f"--port {job.port}: {error.strerror}. Give another, or none.") from None
    with server:
        image, folder = read_pass_image(job), Path(job.out)
        lock = FileLock(folder / f".{image.stem}.lock", blocking=False)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{image.title} is already open for labelling. Use that page."
            ) from None
        except OSError as error:
            raise InputError(f"--out {folder}: {error.strerror}. Give another folder.") from None
        try:
            server.journal = Journal(image, folder)
            yield server
        finally:
            lock.release()
