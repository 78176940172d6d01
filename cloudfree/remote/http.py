"""HTTP with time-outs, back-off, and credentials chosen anew for each host on a redirect."""

import random
import time
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any, NamedTuple
from urllib.parse import urljoin

import requests
from requests.adapters import HTTPAdapter

from cloudfree.errors import ReadError
from cloudfree.text.limits import MOST_DOCUMENT_BYTES
from cloudfree.text.locations import is_http, redact
from cloudfree.version import __version__

CONNECTIONS = 32
ATTEMPTS = 5
FIRST_DELAY = 0.15
LONGEST_WAIT = 120
TIMEOUT = (10, 60)  # seconds to connect, and between bytes
_PASSING = (408, 425, 429, 500, 502, 503, 504)

HeadersFor = Callable[[str], Mapping[str, str]]


class Reply(NamedTuple):
    """A whole answer."""

    status: int
    reason: str
    headers: Mapping[str, str]
    content: bytes


class HttpError(ReadError):
    """A request failed. ``status`` is 0 when no whole answer came."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


@cache
def _session() -> requests.Session:
    session = requests.Session()
    session.headers["User-Agent"] = f"cloudfree/{__version__}"
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(pool_maxsize=CONNECTIONS))
    return session


def back_off(attempt: int) -> float:
    """Seconds to wait after the failed ``attempt``, counted from 0."""
    return FIRST_DELAY * 2**attempt * random.uniform(0.5, 1.5)


def request(
    method: str,
    url: str,
    *,
    headers: Mapping[str, str] | None = None,
    credentials: HeadersFor = lambda url: {},
    **body: Any,
) -> Reply:
    """Send a request, again if the fault may pass, and return a whole and successful answer."""
    for attempt in range(ATTEMPTS):
        wait = back_off(attempt)
        try:
            reply = _follow(method, url, headers or {}, credentials, body)
        except requests.RequestException as error:
            fault = HttpError(f"{redact(url)}: {_cause(error)}")
        else:
            if (status := reply.status) < 400:
                return reply
            fault = HttpError(f"{redact(url)}: HTTP {status} {reply.reason}", status)
            if status not in _PASSING:
                break
            wait = max(wait, _retry_after(reply))
            if wait > LONGEST_WAIT:
                raise HttpError(f"{fault}; the server asks for a pause of {wait:.0f} s", status)
        if attempt < ATTEMPTS - 1:
            time.sleep(wait)
    raise fault


def _follow(
    method: str, url: str, headers: Mapping[str, str], credentials: HeadersFor, body: dict[str, Any]
) -> Reply:
    first = url
    for _ in range(10):
        if not is_http(url):
            raise HttpError(f"{redact(first)} leads to {redact(url)}, which is not HTTP")
        own = credentials(url)
        response = _session().request(
            method,
            url,
            headers={**headers, **own},
            # Left unset, requests would replace our header with one from ~/.netrc.
            auth=(lambda prepared: prepared) if "Authorization" in own else None,
            timeout=TIMEOUT,
            allow_redirects=False,
            stream=True,
            **body,
        )
        with response:
            if not response.is_redirect:
                content = _content(response, "Range" in headers)
                return Reply(response.status_code, response.reason, response.headers, content)
        url = urljoin(response.url, response.headers["Location"])
        body = {name: value for name, value in body.items() if name != "params"}
    raise HttpError(f"{redact(first)}: too many redirects")


def _content(response: requests.Response, ranged: bool) -> bytes:
    """``response.content`` takes 10 kB at a time, which costs more than decoding it."""
    if ranged:
        return b"".join(response.iter_content(None))
    pieces, size = [], 0
    for piece in response.iter_content(2**20):
        pieces.append(piece)
        if (size := size + len(piece)) > MOST_DOCUMENT_BYTES:
            limit = f"the limit of {MOST_DOCUMENT_BYTES >> 20} MB"
            raise HttpError(f"{redact(response.url)} is over {limit} for one document", 413)
    return b"".join(pieces)


def _cause(error: requests.RequestException) -> str:
    if isinstance(error, requests.Timeout):
        return "no answer in time"
    if isinstance(error, requests.exceptions.SSLError):
        return "its TLS certificate was not accepted"
    if isinstance(error, requests.ConnectionError):
        return "could not connect, or the connection was dropped"
    return f"the answer was cut short ({type(error).__name__})"


def _retry_after(reply: Reply) -> float:
    value = reply.headers.get("Retry-After", "0")
    try:
        if value.replace(".", "", 1).isdigit():
            return float(value)
        return (parsedate_to_datetime(value) - datetime.now(UTC)).total_seconds()
    except (TypeError, ValueError):
        return 0
