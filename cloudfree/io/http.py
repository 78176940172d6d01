"""HTTP with time-outs, and credentials chosen anew for each host on a redirect."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple
from urllib.parse import urljoin, urlsplit

import requests
from requests.adapters import HTTPAdapter

from cloudfree.errors import InputError, ReadError
from cloudfree.io.hosts import (
    CONNECTIONS,
    PASSING,
    THROTTLING,
    TIMED_OUT,
    TIMEOUT,
    Quota,
    UnavailableError,
    certificate_advice,
    get_host,
    retry_after,
)
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import is_http, redact
from cloudfree.io.text import MOST_DOCUMENT_BYTES
from cloudfree.version import __version__

#: ``response.content`` takes 10 kB at a time, which costs more than decoding it.
_PIECE = 2**20

HeadersFor = Callable[[str], Mapping[str, str]]
#: Takes a whole file, piece by piece, and starts afresh if it is called again.
Sink = Callable[[Iterator[bytes]], None]


class Reply(NamedTuple):
    """A whole answer, and the address that gave it after any redirects."""

    status: int
    headers: Mapping[str, str]
    content: bytes
    url: str


class HttpError(ReadError):
    """A request failed. ``status`` is 0 when no whole answer came."""

    def __init__(self, message: str, status: int = 0, url: str = "", text: str = "") -> None:
        super().__init__(message)
        #: Of the last request after any redirects, the address and the start of the answer.
        self.status, self.url, self.text = status, url, text

    @property
    def is_refusal(self) -> bool:
        """Whether the request was at fault, so that sending it again would not help."""
        return 400 <= self.status < 500 and self.status not in (408, 429)


@dataclass(frozen=True)
class Request:
    """``body`` has further arguments for ``requests``, such as ``json``."""

    method: str
    url: str
    limits: RunLimits
    headers: Mapping[str, str] = field(default_factory=dict)
    credentials: HeadersFor = lambda url: {}
    quota: Quota | None = None
    body: Mapping[str, Any] = field(default_factory=dict)
    #: It asks for a source file's bytes, which count as the run's download.
    is_download: bool = False
    #: Where the file goes if a range was asked for and all of it comes. By default, nowhere.
    sink: Sink | None = None
    #: The statuses for which the request is never blamed, however well its host seems otherwise.
    waits_on: Collection[int] = THROTTLING
    #: A request to the same service for less. While that fails too, the service is down.
    twin: "Request | None" = None


@cache
def _session() -> requests.Session:
    session = requests.Session()
    session.headers["User-Agent"] = f"cloudfree/{__version__}"
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(pool_maxsize=CONNECTIONS))
    return session


def host_name(url: str) -> str:
    """With its port, and without any password."""
    return urlsplit(url).netloc.rpartition("@")[2].lower()


def send(request: Request) -> Reply:
    """Return a whole and successful answer, waiting for each host that is unavailable."""
    name = redact(request.url)
    # One host's catalogue may be well while its files are not.
    kind = "file" if request.is_download or request.method == "HEAD" else "document"
    for _ in range(10):
        if not is_http(request.url):
            raise HttpError(f"{name} leads to {redact(request.url)}, which is not HTTP")
        host = get_host(host_name(request.url), request.quota)
        twin = partial(_exchange, request.twin, name) if request.twin else None
        exchange = partial(_exchange, request, name)
        reply = host.call(exchange, request.limits, kind, request.waits_on, twin)
        if request.method != "POST":
            cheap = replace(request, headers={"Range": "bytes=0-0"}, sink=None, is_download=False)
            host.known_good[kind] = partial(_exchange, cheap, name)
        if not (300 <= reply.status < 400 and "Location" in reply.headers):
            return reply
        body = {key: value for key, value in request.body.items() if key != "params"}
        request = replace(request, url=urljoin(reply.url, reply.headers["Location"]), body=body)
    raise HttpError(f"{name}: too many redirects")


@contextmanager
def _network_faults(name: str) -> Iterator[None]:
    try:
        yield
    except (requests.ConnectionError, requests.Timeout) as error:
        if advice := certificate_advice(error, "REQUESTS_CA_BUNDLE"):
            raise HttpError(f"{name}: {advice}") from None
        cause = "could not connect, or the connection was dropped"
        cause = TIMED_OUT if isinstance(error, requests.Timeout) else cause
        raise UnavailableError(cause, HttpError(f"{name}: {cause}")) from None
    except requests.exceptions.ChunkedEncodingError:
        cause = "the answer was cut short"
        raise UnavailableError(cause, HttpError(f"{name}: {cause}")) from None
    except requests.RequestException as error:
        raise HttpError(f"{name}: it cannot be fetched ({type(error).__name__})") from None
    except OSError as error:
        if "CA certificate bundle" not in str(error):  # such as a sink's full disk
            raise
        raise InputError(f"{error}. Correct REQUESTS_CA_BUNDLE, or unset it.") from None


def _exchange(request: Request, name: str) -> Reply:
    own = request.credentials(request.url)
    with (
        _network_faults(name),
        _session().request(
            request.method,
            request.url,
            headers={**request.headers, **own},
            # Left unset, requests would replace our header with one from ~/.netrc.
            auth=(lambda prepared: prepared) if "Authorization" in own else None,
            timeout=TIMEOUT,
            allow_redirects=False,
            stream=True,
            **request.body,
        ) as response,
    ):
        status = response.status_code
        if status >= 400:
            cause = f"HTTP {status} {redact(response.reason)}".strip()
            text = next(response.iter_content(8192), b"").decode(errors="replace")
            error = HttpError(f"{name}: {cause}", status, request.url, text)
            if status in PASSING:
                raise UnavailableError(cause, error, status, retry_after(response.headers))
            raise error
        content = b"" if response.is_redirect else _content(response, request)
        return Reply(status, response.headers, content, response.url)


def _counted(pieces: Iterator[bytes], run: RunLimits) -> Iterator[bytes]:
    """Add each piece to the run's download as it arrives."""
    for piece in pieces:
        run.count(len(piece))
        yield piece


def _content(response: requests.Response, request: Request) -> bytes:
    pieces = response.iter_content(_PIECE)
    pieces = _counted(pieces, request.limits) if request.is_download else pieces
    if "Range" in request.headers:
        if response.status_code == 206:
            return b"".join(pieces)
        if request.sink:
            request.sink(_guarded(pieces, redact(request.url)))
        return b""
    kept, size = [], 0
    for piece in pieces:
        kept.append(piece)
        if (size := size + len(piece)) > MOST_DOCUMENT_BYTES:
            limit = f"the limit of {MOST_DOCUMENT_BYTES >> 20} MB"
            raise HttpError(f"{redact(response.url)} is over {limit} for one document", 413)
    return b"".join(kept)


def _guarded(pieces: Iterator[bytes], name: str) -> Iterator[bytes]:
    """The errors of ``requests`` are ``OSError``, which a sink would take for its disk's."""
    with _network_faults(name):
        yield from pieces
