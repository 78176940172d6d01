"""S3 through s3fs, for stores, outputs and sources alike, and what its errors mean."""

import os
import re
import threading
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from cloudfree.errors import CloudfreeError
from cloudfree.io.hosts import CONNECTIONS, PASSING, TIMEOUT, UnavailableError, retry_after

#: botocore, aiohttp and urllib3 each have their own, and are slow to import.
_NO_ANSWER = frozenset(
    {"ConnectionError", "HTTPClientError", "IncompleteReadError", "TimeoutError"}
    | {"ClientConnectionError", "ClientPayloadError", "ProtocolError"}
)
_WRONG_KEYS = re.compile(
    "InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken|InvalidToken|RequestTimeTooSkewed"
)
_opening = threading.Lock()


class Service(NamedTuple):
    """An S3 service, and who asks it. With no ``endpoint`` it is AWS, in any region."""

    endpoint: str | None = None
    keys: tuple[str, str] | None = None
    #: The variables that hold the keys, for messages.
    variables: str = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    requester_pays: bool = False
    #: Keys and endpoint are the user's usual ones, as they are for the store and the output.
    usual_settings: bool = False


USUAL = Service(usual_settings=True)


def open_s3(service: Service) -> Any:
    """This process's one s3fs file system for the service, under the settings as they are now."""
    settings = tuple((name, os.environ[name]) for name in os.environ if name.startswith("AWS_"))
    with _opening:
        return _file_system(service, os.getpid(), settings)


@lru_cache(maxsize=16)
def _file_system(service: Service, process: int, settings: tuple[Any, ...]) -> Any:
    import s3fs

    class FileSystem(s3fs.S3FileSystem):
        retries = 1  # or each of s3fs's own tries would go to a host that has asked for a pause
        connect_timeout, read_timeout = TIMEOUT

    key, secret = service.keys or (None, None)
    own: dict[str, Any] = {
        "anon": not service.keys,
        "endpoint_url": service.endpoint,
        "key": key,
        "secret": secret,
    }
    own |= {"token": None, "client_kwargs": {"region_name": "us-east-1"}}
    return FileSystem(
        # What is not given here comes from AWS's settings, or from fsspec's.
        **({} if service.usual_settings else own),
        # A cached listing would go on showing an object that another client has deleted.
        use_listings_cache=False,
        # Or each read would first ask for the size, to see whether to fetch it in parts.
        max_concurrency=1,
        config_kwargs={
            # Some services, such as Ceph, refuse the checksums that botocore adds by default.
            "request_checksum_calculation": os.environ.get(
                "AWS_REQUEST_CHECKSUM_CALCULATION", "when_required"
            ),
            "max_pool_connections": CONNECTIONS,
            "retries": {"total_max_attempts": 1},
            # Naming AWS's endpoint would keep botocore from following a bucket to its region.
            "ignore_configured_endpoint_urls": not service.usual_settings,
        },
    )


def _causes(error: BaseException) -> Iterator[BaseException]:
    """s3fs wraps botocore's errors in its own."""
    return filter(None, (error, error.__cause__))


def _answer(error: BaseException) -> tuple[dict[str, Any], str]:
    """What the host said, if it did: the answer's metadata, and S3's code for the error."""
    for each in _causes(error):
        if isinstance(response := getattr(each, "response", None), dict):
            return response.get("ResponseMetadata", {}), response.get("Error", {}).get("Code", "")
    return {}, ""


def status_of(error: BaseException) -> int:
    """The HTTP status behind an error, or 0."""
    return _answer(error)[0].get("HTTPStatusCode", 0)


def refused_keys(error: BaseException) -> str | None:
    """S3's code, if it says that the keys are wrong."""
    return code if _WRONG_KEYS.fullmatch(code := _answer(error)[1]) else None


def lacks_keys(error: BaseException) -> bool:
    """Whether the request could not be signed."""
    return type(error).__name__ in ("NoCredentialsError", "PartialCredentialsError")


def unavailable(error: BaseException, otherwise: CloudfreeError) -> UnavailableError | None:
    """None if the host answered, and meant its answer."""
    (answer, code), status = _answer(error), status_of(error)
    if answer:
        if status not in PASSING and code != "RequestTimeout":
            return None
        pause = retry_after(answer.get("HTTPHeaders", {}))
        return UnavailableError(f"HTTP {status}", otherwise, status, pause)
    kinds = {kind.__name__ for each in _causes(error) for kind in type(each).__mro__}
    is_certificate = any("CERTIFICATE_VERIFY_FAILED" in str(each) for each in _causes(error))
    if kinds & _NO_ANSWER and not is_certificate:
        return UnavailableError("no connection, or no whole answer", otherwise)
    return None
