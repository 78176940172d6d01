"""Paths and URLs: telling them apart, joining them, and keeping secrets out of them."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit, urlunsplit

from cloudfree.errors import InputError

_URL = re.compile(r"^[a-z][a-z0-9+.-]+://", re.IGNORECASE)
# A query of a client's id alone is no secret, and NASA's link for accepting a licence needs it.
_URL_IN_TEXT = re.compile(
    r"(?<=://)[^/\s@]+@|(?<=\S)\?(?!client_id=[\w-]+,?(?:\s|$))[^\s'\")]*=[^\s'\")]*"
)
_INLINE_REGION = re.compile(r"\s*(\{|(SRID=\d+;\s*)?(MULTI)?POLYGON\s*Z?\s*\()", re.IGNORECASE)
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
#: Wherever it stands in a value, as after NAME=, in a list, or after GDAL's /vsicurl/.
_URL_WITHIN = re.compile(r"(?:[a-z][a-z0-9+.-]+://|/vsi[a-z]+[/?]).*", re.IGNORECASE)
_LOGIN = re.compile(r"://(?:[^/?#]*|[^/:]*:(?!\d+/)[^@]*)@")
_SECRET_NAME = re.compile(
    r"x-amz-.*|x-goog-.*|expires|policy|s[tepvr]|sk(oid|tid|t|e|s|v)|spr"
    r"|.*(token|key|secret|pass|pwd|sig|auth(?!or$)|cred|jwt|hmac|session|ticket).*",
    re.IGNORECASE,
)
#: Any other parameter is taken for a token too, unless each part of it is a word, a number, a time
#: or a short code such as 32TPS, or it stands for one of the things below.
_PLAIN_PART = re.compile(r"[A-Z]?[a-z]{0,12}|\d{,8}(T\d{,6}Z?)?|[A-Z\d]{,6}|[a-z\d]{,4}")
_NO_SECRET = re.compile(
    r"collections?|ids|datetime|bbox|path|file(name)?|version(id)?|ref", re.IGNORECASE
)
#: By the parameter that holds a signature, the others that belong to it: AWS's, Google's and
#: Azure's. Without it, a parameter such as "key" or "st" may well say which file is meant.
_SIGNATURES = {
    "x-amz-signature": r"x-amz-.*",
    "x-goog-signature": r"x-goog-.*",
    "signature": r"awsaccesskeyid|googleaccessid|key-pair-id|expires|policy|x-amz-security-token",
    "sig": r"s[tepvrsi]|s[pi]r|sip|srt|sk(oid|tid|t|e|s|v)",
    "access_token": "",
    "api_key": "",
    "apikey": "",
}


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


def folder_of(location: str) -> str:
    """The folder of a file that ``join`` has named."""
    return location.rpartition("/")[0]


def beside(location: str, ending: str) -> str:
    """The URL with more added to its path, and its query kept."""
    path, mark, query = location.partition("?")
    return f"{path.rstrip('/')}{ending}{mark}{query}"


def _is_secret(name: str, value: str) -> bool:
    if _SECRET_NAME.fullmatch(name):
        return True
    parts = re.split(r"[\W_]+", value or name)
    return not _NO_SECRET.fullmatch(name) and not all(map(_PLAIN_PART.fullmatch, parts))


def refuse_secrets(value: object, name: str) -> None:
    """Refuse a URL with a password or a token, in text or in any list or mapping of it.

    A job is copied into its outputs, its log and the server's records, so it may hold no secret.
    """
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            refuse_secrets(each, name)
    elif isinstance(value, str | os.PathLike) and not is_inline_region(str(value)):
        # A path object has made one slash of a URL's two.
        url = _URL_WITHIN.search(re.sub(r"(?<=\w\w):/(?!/)", "://", str(value)))
        if url and _LOGIN.search(url[0]):
            raise InputError(
                f"{name} holds a password, which the run's records would keep. Give the address "
                "without it, and put the login in ~/.netrc, or for S3 in the AWS_* variables."
            )
        address, _, query = re.sub(r"#|;(?=\w+=)", "?", url[0] if url else "").partition("?")
        pairs = parse_qsl(re.sub("[?,;|]", "&", query), keep_blank_values=True)
        if any(_is_secret(*pair) for pair in pairs):
            raise InputError(
                f"{name} holds a token, which the run's records would keep. Give {address} alone, "
                "and put the whole URL in CLOUDFREE_SOURCE_QUERY, or else download the file."
            )


def unsigned(location: str) -> str:
    """Drop the query parameters that sign a URL, and keep all that may say which file it is."""
    if not is_http(location) or "?" not in location:
        return location
    parts = urlsplit(location)
    pairs = parse_qsl(parts.query, keep_blank_values=True, errors="backslashreplace")
    signs = {key.lower() for key, _ in pairs} & _SIGNATURES.keys()
    signing = re.compile("|".join(f"{key}|{_SIGNATURES[key]}" for key in signs), re.IGNORECASE)
    kept = [(key, value) for key, value in pairs if not (key and signing.fullmatch(key))]
    return urlunsplit(parts._replace(query=urlencode(kept)))


def redact(text: object) -> str:
    """Remove passwords and query strings from every URL in a message, and make it printable."""
    return printable(_URL_IN_TEXT.sub("", str(text)))


def printable(text: str) -> str:
    """Spell out control codes, which a terminal would obey, and bytes that are not text."""
    return _UNPRINTABLE.sub(lambda code: f"\\x{ord(code[0]) & 0xFF:02x}", text)


def home() -> Path:
    """The folder for the default store and other caches: ``CLOUDFREE_HOME``."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("CLOUDFREE_HOME") or cache / "cloudfree").expanduser().absolute()
