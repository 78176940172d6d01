"""Telling which errors of the S3 libraries may be the host's fault."""

from cloudfree.errors import CloudfreeError
from cloudfree.hosts.host import PASSING, UnavailableError, retry_after

#: botocore, aiohttp and urllib3 each have their own, and are slow to import.
_NO_ANSWER = frozenset(
    {"ConnectionError", "HTTPClientError", "IncompleteReadError", "TimeoutError"}
    | {"ClientConnectionError", "ClientPayloadError", "ProtocolError"}
)


def status_of(error: BaseException) -> int:
    """The HTTP status behind an error of botocore or s3fs, or 0."""
    for each in (error, error.__cause__):
        if isinstance(response := getattr(each, "response", None), dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return 0


def unavailable(error: BaseException, otherwise: CloudfreeError) -> UnavailableError | None:
    """None if the host answered, and meant its answer. s3fs wraps botocore's errors in its own."""
    for each in filter(None, (error, error.__cause__)):
        response = getattr(each, "response", None)
        if isinstance(response, dict) and (answer := response.get("ResponseMetadata")):
            status = answer.get("HTTPStatusCode", 0)
            if status not in PASSING and response.get("Error", {}).get("Code") != "RequestTimeout":
                return None
            pause = retry_after(answer.get("HTTPHeaders", {}))
            return UnavailableError(f"HTTP {status}", otherwise, status, pause)
        kinds = {kind.__name__ for kind in type(each).__mro__}
        if kinds & _NO_ANSWER and "CERTIFICATE_VERIFY_FAILED" not in str(each):
            return UnavailableError("no connection, or no whole answer", otherwise)
    return None
