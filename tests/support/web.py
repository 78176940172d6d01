"""A loopback HTTP server that serves files by ranges, logs requests, and misbehaves on demand.

It also answers as a proxy, so that a recorded URL can keep its host's name and stay on loopback.
It never connects to anything itself.
"""

import json
import re
import ssl
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import trustme


@dataclass
class Request:
    method: str
    host: str
    path: str
    query: str
    headers: dict
    body: dict | None
    sent: int = 0
    status: int = 0

    @property
    def range(self):
        match = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        return match and (int(match[1]), int(match[2]) + 1)


@dataclass
class Reply:
    status: int = 200
    body: bytes | dict = b""
    headers: dict = field(default_factory=dict)
    #: Send only this many bytes, then drop the connection.
    cut: int | None = None


class WebServer:
    """``intercept(request)`` may return a Reply; if it returns None, the file is served."""

    def __init__(self, root):
        self.root, self.log, self.intercept = root, [], lambda request: None
        root.mkdir(exist_ok=True)
        self._server = ThreadingHTTPServer(
            ("127.0.0.1", 0), _handler(self), bind_and_activate=False
        )
        self._server.request_queue_size = 128
        self._server.handle_error = lambda *client: None
        self._server.server_bind()
        self._server.server_activate()
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def pose_as_hosts(self, monkeypatch):
        """Become this process's HTTPS proxy, and answer for every host with a trusted certificate."""
        self.authority = trustme.CA()
        self.authority.cert_pem.write_to_path(bundle := str(self.root / "authority.pem"))
        for name in ("REQUESTS_CA_BUNDLE", "AWS_CA_BUNDLE"):
            monkeypatch.setenv(name, bundle)
        monkeypatch.setenv("HTTPS_PROXY", self.url)

    def file(self, request, path=None):
        path = path or self.root / request.path.lstrip("/")
        if not path.is_file():
            return Reply(404)
        stat = path.stat()
        headers = {"ETag": f'"{stat.st_mtime_ns}"'}
        if not request.range:
            return Reply(200, path.read_bytes(), headers)
        start, stop = request.range[0], min(request.range[1], stat.st_size)
        if start >= stop:
            return Reply(416)
        with path.open("rb") as file:
            file.seek(start)
            sent = {"Content-Range": f"bytes {start}-{stop - 1}/{stat.st_size}"}
            return Reply(206, file.read(stop - start), headers | sent)

    def fetched(self, pattern=r"\.(tif|jp2|hdf)$"):
        return [each for each in self.log if each.method == "GET" and re.search(pattern, each.path)]

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self._server.shutdown()
        self._server.server_close()


def _handler(server):
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def answer(self):
            url = urlsplit(self.path)
            raw = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = Request(
                self.command,
                self.headers["Host"],
                url.path,
                url.query,
                dict(self.headers),
                json.loads(raw or "null") if self.command != "PUT" else None,
            )
            server.log.append(request)
            reply = server.intercept(request) or server.file(request)
            body = json.dumps(reply.body).encode() if isinstance(reply.body, dict) else reply.body
            request.status = reply.status
            self.send_response(reply.status)
            for name, value in (reply.headers | {"Content-Length": len(body)}).items():
                self.send_header(name, value)
            self.end_headers()
            if self.command != "HEAD":
                request.sent = len(body[: reply.cut])
                self.wfile.write(body[: reply.cut])
            self.close_connection = reply.cut is not None

        def do_CONNECT(self):
            self.send_response(200)
            self.end_headers()
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            server.authority.issue_cert(self.path.partition(":")[0]).configure_cert(context)
            self.request = context.wrap_socket(self.connection, server_side=True)
            self.setup()
            self.close_connection = False

        do_GET = do_HEAD = do_POST = do_PUT = answer

        def log_message(self, *line):
            pass

    return Handler
