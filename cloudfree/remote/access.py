"""Reaching a source's files: public ones, and what the providers' ways of access share."""

import os
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import TypeVar
from urllib.parse import SplitResult, urlsplit

from cloudfree.errors import LoginError, ReadError
from cloudfree.hosts.host import Quota
from cloudfree.machine.limits import current_limits
from cloudfree.remote import http
from cloudfree.remote.buckets import S3File, Service
from cloudfree.text.locations import is_http, redact

T = TypeVar("T")

_VALIDATORS = ("ETag", "Last-Modified")
#: A link that is signed for GET is refused for HEAD, and some servers have no HEAD at all.
_HEAD_REFUSED = (400, 401, 403, 405, 501)


@dataclass(frozen=True)
class ByteRange:
    """Some bytes of a remote file, and the whole file's length."""

    data: bytes
    total: int
    #: The ETag, or else the time, of the file that they came from.
    mark: str = ""


def with_source_query(url: str) -> str:
    """Add the query of the URL in ``CLOUDFREE_SOURCE_QUERY`` that is of the same host.

    Of several, it is the one that shares the most of its path.
    """
    asked, given = urlsplit(url), os.environ.get("CLOUDFREE_SOURCE_QUERY", "").split()
    own = [each for each in map(urlsplit, given) if each.query and each[:2] == asked[:2]]
    parents = {PurePosixPath(asked.path), *PurePosixPath(asked.path).parents}

    def shared(other: SplitResult) -> int:
        return len(parents & {PurePosixPath(other.path), *PurePosixPath(other.path).parents})

    secret = max(own, key=shared, default=None)
    if not secret or secret.query in url:
        return url
    return f"{url}{'&' if '?' in url else '?'}{secret.query}"


def service_from(prefix: str, endpoint: str | None = None) -> Service:
    """The S3 service that the variables ``PREFIX_S3_*`` describe."""
    names = [f"{prefix}_S3_{part}_KEY" for part in ("ACCESS", "SECRET")]
    key, secret = (os.environ.get(name, "").strip() for name in names)
    endpoint = os.environ.get(f"{prefix}_S3_ENDPOINT") or endpoint
    return Service(endpoint, (key, secret) if key and secret else None, " and ".join(names))


class Access:
    """Public files: plain HTTP, and S3 without keys unless ``CLOUDFREE_SOURCE_*`` gives some."""

    quota: Quota | None = None
    #: The archive never changes a file in place, so a rerun need not ask whether it did.
    immutable = False

    def __init__(self) -> None:
        self._first = threading.Lock()
        self._accepted: object = None

    def check(self, href: str) -> None:
        """Raise ``InputError``, saying how to set them, if credentials for ``href`` are missing."""

    def sign(self, href: str, renew: bool) -> str:
        return with_source_query(href)

    def headers(self, url: str) -> dict[str, str]:
        return {}

    def service(self) -> Service:
        """Where its ``s3://`` files are. The store's ``AWS_*`` keys are never used for them."""
        return service_from("CLOUDFREE_SOURCE")

    def login(self, href: str) -> object:
        """The credentials that ``href`` needs, if sending wrong ones could lock an account."""
        return None if is_http(href) else self.service().keys

    def read(self, href: str, is_download: bool = False) -> bytes:
        """A whole document, or with ``is_download`` a small source file."""
        return self._get(href, None, is_download, None).content

    def fetch(self, href: str, start: int, stop: int, sink: http.Sink) -> ByteRange | None:
        """Bytes ``start`` to ``stop`` of a file, fewer only where the file ends before.

        None if the server sent the whole file instead, which has then gone to ``sink``.
        """
        reply = self._get(href, f"bytes={start}-{stop - 1}", True, sink)
        if reply.status != 206:
            if reply.content:
                sink(iter([reply.content]))
            return None
        sent = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", reply.headers.get("Content-Range", ""))
        total = int(sent[3]) if sent else 0
        if not sent or int(sent[1]) != start or len(reply.content) != min(stop, total) - start:
            raise ReadError(f"{redact(href)}: the server sent other bytes than were asked for")
        mark = next(filter(None, map(reply.headers.get, _VALIDATORS)), "")
        return ByteRange(reply.content, total, mark)

    def version(self, href: str) -> str | None:
        """A text that changes when the file does. None if the server gives nothing of the kind."""
        if not is_http(href):
            return self._logged_in(href, self._in_bucket(href).version)
        try:
            headers = self._http(http.Request("HEAD", href)).headers
        except http.HttpError as error:
            if error.status not in _HEAD_REFUSED:
                raise
            headers = {}
        if not any(map(headers.get, _VALIDATORS)):
            headers = self._http(http.Request("GET", href, {"Range": "bytes=0-0"})).headers
        if not any(map(headers.get, _VALIDATORS)):
            return None
        size = headers.get("Content-Range", "").partition("/")[2] or headers.get(
            "Content-Length", ""
        )
        return " ".join([*(headers.get(key, "") for key in _VALIDATORS), size])

    def _in_bucket(self, href: str) -> S3File:
        return S3File(href, self.service(), self.quota, self)

    def _get(
        self, href: str, wanted: str | None, is_download: bool, sink: http.Sink | None
    ) -> http.Reply:
        if not is_http(href):
            return self._logged_in(href, lambda: self._in_bucket(href).get(wanted, is_download))
        ranged = {"Range": wanted, "Accept-Encoding": "identity"} if wanted else {}
        request = http.Request("GET", href, ranged, is_download=is_download, sink=sink)
        return self._logged_in(href, lambda: self._http(request))

    def _logged_in(self, href: str, send: Callable[[], T]) -> T:
        """Until credentials have been accepted, one request goes at a time, and none if refused."""
        login, refused = self.login(href), current_limits().given_up

        def unless_refused() -> T:
            if error := refused.get(type(self).__name__):
                raise LoginError(str(error))
            try:
                return send()
            except LoginError as error:
                refused[type(self).__name__], self._accepted = error, None
                raise

        if login is None:
            return send()
        with self._first:
            if login != self._accepted:
                result, self._accepted = unless_refused(), login
                return result
        return unless_refused()

    def _http(self, request: http.Request) -> http.Reply:
        """Send it signed, and signed anew if the signature is refused."""
        href, request = request.url, replace(request, credentials=self.headers, quota=self.quota)
        url = self.sign(href, renew=False)
        for _ in range(3):
            try:
                return http.send(replace(request, url=url))
            except http.HttpError as error:
                fault, refused = error, url
                if error.status in (401, 403):
                    url = self.sign(href, renew=self.sign(href, renew=False) == refused)
                if url == refused:
                    break
        raise fault


class OwnBucket(Access):
    """An ``s3://`` source that the user typed: their usual AWS settings, unless told otherwise."""

    def service(self) -> Service:
        own = super().service()
        return own if own.keys or own.endpoint else Service(usual_settings=True)
