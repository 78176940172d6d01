"""Paths and URLs: telling them apart, joining them, and keeping secrets out of them."""

import os
import re
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit, urlunsplit

_URL = re.compile(r"^[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_URL_IN_TEXT = re.compile(r"(?<=://)[^/\s@]+@|(?<=\S)\?[^\s'\")]*=[^\s'\")]*")
_INLINE_REGION = re.compile(r"\s*(\{|(SRID=\d+;\s*)?(MULTI)?POLYGON\s*Z?\s*\()", re.IGNORECASE)
_SIGNATURE = re.compile(
    r"x-amz-.*|x-goog-.*|.*(token|key|secret|password|signature).*|awsaccesskeyid|expires|policy"
    r"|sig|s[tepvr]|sk(oid|tid|t|e|s|v)|spr",
    re.IGNORECASE,
)


def is_url(location: str) -> bool:
    """Whether ``location`` has a scheme such as ``https://`` or ``s3://``."""
    return bool(_URL.match(location))


def is_http(location: str) -> bool:
    """Whether ``location`` is an HTTP or HTTPS URL."""
    return location.lower().startswith(("http://", "https://"))


def is_inline_region(region: str) -> bool:
    """Whether a region is GeoJSON or WKT text and not the name of a file."""
    return bool(_INLINE_REGION.match(region))


def absolute(location: str, base: Path) -> str:
    """Make a path absolute against ``base``. URLs are returned as they are."""
    location = location.removeprefix("file://")
    if is_url(location):
        return location
    return os.path.normpath(base.absolute() / Path(location).expanduser())


def join(folder: str, name: str) -> str:
    """Name a file inside a local or remote folder."""
    return f"{folder.rstrip('/')}/{name}"


def file_name(location: str) -> str:
    """The last part of a path or URL, with no query string."""
    return Path(urlsplit(location).path if is_url(location) else location).name


def unsigned(location: str) -> str:
    """Drop the query parameters that sign a URL, and keep those that say which file it is."""
    if not is_http(location) or "?" not in location:
        return location
    parts = urlsplit(location)
    kept = [(key, value) for key, value in parse_qsl(parts.query) if not _SIGNATURE.fullmatch(key)]
    return urlunsplit(parts._replace(query=urlencode(kept)))


def redact(text: object) -> str:
    """Remove passwords and query strings from every URL in a message."""
    return _URL_IN_TEXT.sub("", str(text))


def home() -> Path:
    """The folder for the default store and other caches: ``CLOUDFREE_HOME``."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("CLOUDFREE_HOME") or cache / "cloudfree").expanduser().absolute()
