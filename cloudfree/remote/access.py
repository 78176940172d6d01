"""The ways of reaching a source's files. Each keeps its credentials for its own hosts."""

import base64
import json
import os
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar
from urllib.parse import urlsplit

from requests.utils import get_netrc_auth

from cloudfree.errors import InputError, ReadError
from cloudfree.remote import http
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


def with_source_query(url: str) -> str:
    """Add the query of ``CLOUDFREE_SOURCE_QUERY``, a URL, to a request for that URL's host."""
    secret = urlsplit(os.environ.get("CLOUDFREE_SOURCE_QUERY", ""))
    if not secret.query or secret.query in url or urlsplit(url)[:2] != secret[:2]:
        return url
    return f"{url}{'&' if '?' in url else '?'}{secret.query}"


class Access:
    """Public files: plain HTTP, and S3 without keys unless ``CLOUDFREE_SOURCE_*`` gives some."""

    connections = http.CONNECTIONS
    #: The archive never changes a file in place, so a rerun need not ask whether it did.
    immutable = False

    def __init__(self) -> None:
        self._slots = threading.BoundedSemaphore(self.connections)

    def check(self, href: str) -> None:
        """Raise ``InputError``, saying how to set them, if credentials for ``href`` are missing."""

    def sign(self, href: str, renew: bool) -> str:
        return with_source_query(href)

    def headers(self, url: str) -> dict[str, str]:
        return {}

    def s3_options(self) -> dict[str, Any]:
        """Arguments for s3fs. The store's ``AWS_*`` keys are never among them."""
        endpoint = os.environ.get("CLOUDFREE_SOURCE_S3_ENDPOINT")
        return (_keys("CLOUDFREE_SOURCE") or {"anon": True}) | _endpoint(endpoint)

    def fetch(self, href: str, start: int = 0, stop: int | None = None) -> ByteRange:
        """Bytes ``start`` to ``stop`` of a file, fewer only where the file ends before."""
        with self._slots:
            if not is_http(href):
                return self._s3(href, lambda fs: _s3_range(fs, href, start, stop))
            ranged = (
                {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
                if stop
                else {}
            )
            return _http_range(self._http("GET", href, ranged), href, start, stop)

    def version(self, href: str) -> str | None:
        """A text that changes when the file does. None if the server gives nothing of the kind."""
        with self._slots:
            if not is_http(href):
                info = self._s3(href, lambda fs: fs.info(href))
                return f"{info.get('ETag')} {info['size']}"
            try:
                headers = self._http("HEAD", href, {}).headers
            except http.HttpError as error:
                if error.status not in _HEAD_REFUSED:
                    raise
                headers = {}
            if not any(map(headers.get, _VALIDATORS)):
                headers = self._http("GET", href, {"Range": "bytes=0-0"}).headers
        if not any(map(headers.get, _VALIDATORS)):
            return None
        size = headers.get("Content-Range", "").partition("/")[2] or headers.get(
            "Content-Length", ""
        )
        return " ".join([*(headers.get(key, "") for key in _VALIDATORS), size])

    def _http(self, method: str, href: str, headers: dict[str, str]) -> http.Reply:
        url = self.sign(href, renew=False)
        for _ in range(3):
            try:
                return http.request(method, url, headers=headers, credentials=self.headers)
            except http.HttpError as error:
                fault, refused = error, url
                if error.status in (401, 403):
                    url = self.sign(href, renew=self.sign(href, renew=False) == refused)
                if url == refused:
                    break
        raise fault

    def _s3(self, href: str, action: Callable[[Any], T]) -> T:
        if not href.startswith("s3://"):
            raise ReadError(f"{redact(href)}: only http, https and s3 can be read")
        import s3fs

        fs = s3fs.S3FileSystem(
            use_listings_cache=False,
            config_kwargs={
                "max_pool_connections": self.connections,
                "retries": {"max_attempts": 4},
            },
            **self.s3_options(),
        )
        try:
            return action(fs)
        except FileNotFoundError:
            raise http.HttpError(f"{href}: no such file", 404) from None
        except PermissionError as error:
            raise http.HttpError(f"{href}: {redact(error)}", 403) from None
        except Exception as error:  # botocore's errors share no base with OSError
            raise ReadError(f"{href}: {redact(error)}") from None


def _s3_range(fs: Any, href: str, start: int, stop: int | None) -> ByteRange:
    data = fs.cat_file(href, start=start, end=stop)
    # Only the first read of a file needs its length, which costs a request of its own.
    return ByteRange(data, fs.size(href) if start == 0 and len(data) == stop else start + len(data))


def _http_range(reply: http.Reply, href: str, start: int, stop: int | None) -> ByteRange:
    data = reply.content
    if reply.status != 206:
        return ByteRange(data[start:stop], len(data))
    sent = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", reply.headers.get("Content-Range", ""))
    total = int(sent[3]) if sent else 0
    if not sent or int(sent[1]) != start or len(data) != min(stop or total, total) - start:
        raise ReadError(f"{redact(href)}: the server sent other bytes than were asked for")
    return ByteRange(data, total)


def _keys(prefix: str) -> dict[str, Any]:
    key, secret = (os.environ.get(f"{prefix}_S3_{part}_KEY") for part in ("ACCESS", "SECRET"))
    return {"key": key, "secret": secret} if key and secret else {}


def _endpoint(url: str | None) -> dict[str, Any]:
    # Always named, or the store's AWS_ENDPOINT_URL would receive the source's requests.
    return {"endpoint_url": url or "https://s3.amazonaws.com"}


class OwnBucket(Access):
    """An ``s3://`` source that the user typed: their usual AWS settings, unless told otherwise."""

    def s3_options(self) -> dict[str, Any]:
        own = _keys("CLOUDFREE_SOURCE") or os.environ.get("CLOUDFREE_SOURCE_S3_ENDPOINT")
        return super().s3_options() if own else {}


class PlanetaryComputer(Access):
    """Azure blobs, signed at each request with a token that is renewed before it runs out."""

    immutable = True

    def __init__(self) -> None:
        super().__init__()
        self._tokens: dict[str, Any] = {}
        self._lock = threading.Lock()

    def sign(self, href: str, renew: bool) -> str:
        parts = urlsplit(href)
        account = re.fullmatch(r"(\w+)\.blob\.core\.windows\.net", parts.hostname or "")
        if not account:
            return href
        from planetary_computer.sas import SASToken
        from planetary_computer.settings import Settings

        # The SDK's own signing has no time-out, and leaves an expired signature in place.
        settings = Settings.get()
        url = f"{settings.sas_url}/{account[1]}/{parts.path.split('/')[1]}"
        with self._lock:
            token = self._tokens.get(url)
            if renew or token is None or token.expiry.timestamp() - time.time() < 60:
                key = settings.subscription_key
                own = {"Ocp-Apim-Subscription-Key": key} if key else {}
                reply = http.request("GET", url, credentials=lambda hop: own if hop == url else {})
                try:
                    token = self._tokens[url] = SASToken(**json.loads(reply.content))
                except (ValueError, TypeError):
                    raise ReadError(f"{url} did not answer with a token") from None
        return parts._replace(query=token.token).geturl()


class EarthSearch(Access):
    """Public HTTPS files, and requester-pays buckets with the user's own AWS keys."""

    immutable = True

    def check(self, href: str) -> None:
        if not is_http(href) and not _keys("EARTH_SEARCH"):
            raise InputError(
                "Requester-pays buckets need AWS keys, and bill their account. "
                "Set EARTH_SEARCH_S3_ACCESS_KEY and EARTH_SEARCH_S3_SECRET_KEY."
            )

    def s3_options(self) -> dict[str, Any]:
        endpoint = _endpoint(os.environ.get("EARTH_SEARCH_S3_ENDPOINT"))
        return _keys("EARTH_SEARCH") | endpoint | {"requester_pays": True}


class Copernicus(Access):
    """The Copernicus Data Space's own S3 service, whose free quota is four connections."""

    connections = 4
    immutable = True

    def check(self, href: str) -> None:
        if not _keys("CDSE"):
            raise InputError(
                "The Copernicus Data Space needs S3 keys. Make them in your account at "
                "dataspace.copernicus.eu, and set CDSE_S3_ACCESS_KEY and CDSE_S3_SECRET_KEY."
            )

    def s3_options(self) -> dict[str, Any]:
        endpoint = os.environ.get("CDSE_S3_ENDPOINT", "https://eodata.dataspace.copernicus.eu")
        return _keys("CDSE") | _endpoint(endpoint)


class Earthdata(Access):
    """NASA's archives: a token for its data hosts, or a password for its login host alone."""

    connections = 8
    immutable = True
    login_host = "urs.earthdata.nasa.gov"
    data_hosts = r"[\w.-]+\.(earthdata|earthdatacloud|eosdis)\.nasa\.gov|[\w.-]+\.cr\.usgs\.gov"
    scheme = "https"

    def _login(self) -> tuple[str, str] | None:
        name, password = (os.environ.get(f"EARTHDATA_{key}") for key in ("USERNAME", "PASSWORD"))
        if name and password:
            return name, password
        return get_netrc_auth(f"https://{self.login_host}")

    def check(self, href: str) -> None:
        if not os.environ.get("EARTHDATA_TOKEN") and not self._login():
            raise InputError(
                "NASA Earthdata needs a login. Set EARTHDATA_TOKEN, or EARTHDATA_USERNAME and "
                f"EARTHDATA_PASSWORD, or add the machine {self.login_host} to ~/.netrc."
            )

    def headers(self, url: str) -> dict[str, str]:
        parts, token = urlsplit(url), os.environ.get("EARTHDATA_TOKEN")
        if parts.scheme != self.scheme:
            return {}
        if parts.hostname == self.login_host and (login := self._login()):
            return {"Authorization": "Basic " + base64.b64encode(":".join(login).encode()).decode()}
        if token and re.fullmatch(self.data_hosts, parts.hostname or ""):
            return {"Authorization": f"Bearer {token.strip()}"}
        return {}


ACCESS: dict[str, type[Access]] = {
    "public": Access,
    "own-bucket": OwnBucket,
    "planetary-computer": PlanetaryComputer,
    "earth-search": EarthSearch,
    "cdse": Copernicus,
    "earthdata": Earthdata,
}


@cache
def get_access(name: str) -> Access:
    """The process's one instance, which holds the tokens and counts the connections."""
    return ACCESS[name]()
