"""Reaching a source's files: public ones, and what the providers' ways of access share."""

import os
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any, TypeVar
from urllib.parse import SplitResult, urlsplit

from cloudfree.errors import CloudfreeError, InputError, LoginError, ReadError
from cloudfree.io import http, s3
from cloudfree.io.hosts import Quota, certificate_advice, get_host
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import is_http, redact
from cloudfree.io.s3 import Service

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
    validator: str = ""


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


class _S3File:
    """One object of a service, read with the same pauses and counts as over HTTP."""

    def __init__(self, href: str, service: Service, quota: Quota | None, limits: RunLimits) -> None:
        if not href.startswith("s3://"):
            raise ReadError(f"{redact(href)}: only http, https and s3 can be read")
        self._href, self._service, self._limits = href, service, limits
        bucket, _, key = href.removeprefix("s3://").partition("/")
        self._names = {"Bucket": bucket, "Key": key}
        if service.requester_pays:
            self._names["RequestPayer"] = "requester"
        self._fs = s3.open_s3(service)
        name = http.host_name(self._guarded(lambda: self._fs.s3.meta.endpoint_url))
        self._host = get_host(f"s3://{bucket}" if name.endswith(".amazonaws.com") else name, quota)

    def _fault(self, error: Exception) -> CloudfreeError:
        href, variables = self._href, self._service.variables
        if code := s3.refused_keys(error):
            return LoginError(f"The keys for {href} were refused ({code}). Check {variables}.")
        if s3.lacks_keys(error):
            return InputError(f"There are no keys for {href}. Set {variables}.")
        if advice := certificate_advice(error, "AWS_CA_BUNDLE"):
            return http.HttpError(f"{href}: {advice}")
        status = s3.status_of(error)
        cause = "no such file" if status == 404 else redact(error.__cause__ or error)
        return http.HttpError(f"{href}: {cause}", status)

    def _guarded(self, action: Callable[[], T]) -> T:
        try:
            return action()
        except Exception as error:  # botocore's errors share no base
            fault = self._fault(error)
            raise s3.unavailable(error, fault) or fault from None

    def _head(self) -> Any:
        return self._fs.call_s3("head_object", **self._names)

    def _call(self, action: Callable[[], T]) -> T:
        result = self._host.call(partial(self._guarded, action), self._limits)
        self._host.known_good["file"] = partial(self._guarded, self._head)
        return result

    def version(self) -> str:
        """Its ETag and its length."""
        found = self._call(self._head)
        return f"{found.get('ETag')} {found['ContentLength']}"

    def get(self, wanted: str | None, is_download: bool) -> http.Reply:
        """The whole object, or the bytes of a ``Range`` header."""
        from fsspec.asyn import sync

        def read() -> http.Reply:
            # Unlike ``cat_file``, this tells the ETag and the whole length in the same request.
            ranged = {"Range": wanted} if wanted else {}
            found = self._fs.call_s3("get_object", **self._names, **ranged)
            content, sent = sync(self._fs.loop, found["Body"].read), found.get("ContentRange", "")
            if is_download:
                self._limits.count(len(content))
            headers = {"Content-Range": sent, "ETag": found.get("ETag", "")}
            return http.Reply(206 if sent else 200, headers, content, self._href)

        return self._call(read)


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

    def sign(self, href: str, limits: RunLimits, renew: bool) -> str:
        return with_source_query(href)

    def headers(self, url: str) -> dict[str, str]:
        return {}

    def service(self) -> Service:
        """Where its ``s3://`` files are. The store's ``AWS_*`` keys are never used for them."""
        return service_from("CLOUDFREE_SOURCE")

    def login(self, href: str) -> object:
        """The credentials that ``href`` needs, if sending wrong ones could lock an account."""
        return None if is_http(href) else self.service().keys

    def read(self, href: str, limits: RunLimits, is_download: bool = False) -> bytes:
        """A whole document, or with ``is_download`` a small source file."""
        return self._get(href, limits, None, is_download, None).content

    def fetch(
        self, href: str, start: int, stop: int, sink: http.Sink, limits: RunLimits
    ) -> ByteRange | None:
        """Bytes ``start`` to ``stop`` of a file, fewer only where the file ends before.

        None if the server sent the whole file instead, which has then gone to ``sink``.
        """
        reply = self._get(href, limits, f"bytes={start}-{stop - 1}", True, sink)
        if reply.status != 206:
            if reply.content:
                sink(iter([reply.content]))
            return None
        sent = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", reply.headers.get("Content-Range", ""))
        total = int(sent[3]) if sent else 0
        if not sent or int(sent[1]) != start or len(reply.content) != min(stop, total) - start:
            raise ReadError(f"{redact(href)}: the server sent other bytes than were asked for")
        validator = next(filter(None, map(reply.headers.get, _VALIDATORS)), "")
        return ByteRange(reply.content, total, validator)

    def version(self, href: str, limits: RunLimits) -> str | None:
        """A text that changes when the file does. None if the server gives nothing of the kind."""
        if not is_http(href):
            return self._logged_in(href, limits, self._in_bucket(href, limits).version)
        try:
            headers = self._http(http.Request("HEAD", href, limits)).headers
        except http.HttpError as error:
            if error.status not in _HEAD_REFUSED:
                raise
            headers = {}
        if not any(map(headers.get, _VALIDATORS)):
            headers = self._http(http.Request("GET", href, limits, {"Range": "bytes=0-0"})).headers
        if not any(map(headers.get, _VALIDATORS)):
            return None
        size = headers.get("Content-Range", "").partition("/")[2] or headers.get(
            "Content-Length", ""
        )
        return " ".join([*(headers.get(key, "") for key in _VALIDATORS), size])

    def _in_bucket(self, href: str, limits: RunLimits) -> _S3File:
        return _S3File(href, self.service(), self.quota, limits)

    def _get(
        self,
        href: str,
        limits: RunLimits,
        wanted: str | None,
        is_download: bool,
        sink: http.Sink | None,
    ) -> http.Reply:
        if not is_http(href):
            file = self._in_bucket(href, limits)
            return self._logged_in(href, limits, lambda: file.get(wanted, is_download))
        ranged = {"Range": wanted, "Accept-Encoding": "identity"} if wanted else {}
        request = http.Request("GET", href, limits, ranged, is_download=is_download, sink=sink)
        return self._logged_in(href, limits, lambda: self._http(request))

    def _logged_in(self, href: str, limits: RunLimits, send: Callable[[], T]) -> T:
        """Until credentials have been accepted, one request goes at a time, and none if refused."""
        login, refused = self.login(href), limits.given_up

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
        sign = partial(self.sign, href, request.limits)
        url = sign(renew=False)
        for _ in range(3):
            try:
                return http.send(replace(request, url=url))
            except http.HttpError as error:
                fault, refused = error, url
                if error.status in (401, 403):
                    url = sign(renew=sign(renew=False) == refused)
                if url == refused:
                    break
        raise fault


class OwnBucket(Access):
    """An ``s3://`` source that the user typed: their usual AWS settings, unless told otherwise."""

    def service(self) -> Service:
        own = super().service()
        return own if own.keys or own.endpoint else s3.USUAL
