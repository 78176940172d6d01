"""Reading source files from S3, through the same pauses and counts as HTTP."""

import re
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

from cloudfree.errors import CloudfreeError, InputError, LoginError, ReadError
from cloudfree.hosts.host import CONNECTIONS, Quota, certificate_advice, get_host
from cloudfree.hosts.s3 import status_of, unavailable
from cloudfree.remote import http
from cloudfree.text.locations import redact

T = TypeVar("T")

_WRONG_KEYS = re.compile(
    "InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken|InvalidToken|RequestTimeTooSkewed"
)
_making = threading.Lock()


class Service(NamedTuple):
    """An S3 service, and who asks it. With no ``endpoint`` it is AWS, in any region."""

    endpoint: str | None = None
    keys: tuple[str, str] | None = None
    #: The variables that hold the keys, for messages.
    variables: str = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    requester_pays: bool = False
    #: Keys and endpoint are the user's usual ones, which otherwise belong to the store alone.
    usual_settings: bool = False


@lru_cache(maxsize=16)
def _client(service: Service, owner: object) -> Any:
    import botocore.session
    from botocore import UNSIGNED
    from botocore.config import Config

    is_signed = service.keys or service.usual_settings
    config = Config(
        signature_version=None if is_signed else UNSIGNED,
        max_pool_connections=CONNECTIONS,
        retries={"total_max_attempts": 1},
        connect_timeout=http.TIMEOUT[0],
        read_timeout=http.TIMEOUT[1],
        # Naming AWS's endpoint would keep botocore from following a bucket to its region.
        ignore_configured_endpoint_urls=not service.usual_settings,
    )
    key, secret = service.keys or (None, None)
    return botocore.session.Session().create_client(
        "s3",
        region_name=None if service.usual_settings else "us-east-1",
        endpoint_url=service.endpoint,
        aws_access_key_id=key,
        aws_secret_access_key=secret,
        config=config,
    )


def _fault(error: Exception, href: str, service: Service) -> CloudfreeError:
    response = getattr(error, "response", None) or {}
    code = response.get("Error", {}).get("Code", "")
    if _WRONG_KEYS.fullmatch(code):
        return LoginError(f"The keys for {href} were refused ({code}). Check {service.variables}.")
    if type(error).__name__ in ("NoCredentialsError", "PartialCredentialsError"):
        return InputError(f"There are no keys for {href}. Set {service.variables}.")
    if advice := certificate_advice(error, "AWS_CA_BUNDLE"):
        return http.HttpError(f"{href}: {advice}")
    status = status_of(error)
    return http.HttpError(f"{href}: {'no such file' if status == 404 else redact(error)}", status)


class S3File:
    """One object of a service. The ``owner``'s files share their connections."""

    def __init__(self, href: str, service: Service, quota: Quota | None, owner: object) -> None:
        if not href.startswith("s3://"):
            raise ReadError(f"{redact(href)}: only http, https and s3 can be read")
        self._href, self._service = href, service
        bucket, _, key = href.removeprefix("s3://").partition("/")
        self._names = {"Bucket": bucket, "Key": key}
        self._names |= {"RequestPayer": "requester"} if service.requester_pays else {}
        with _making:
            self._client = self._guarded(partial(_client, service, owner))
        name = http.host_name(self._client.meta.endpoint_url)
        self._host = get_host(f"s3://{bucket}" if name.endswith(".amazonaws.com") else name, quota)

    def _guarded(self, action: Callable[[], T]) -> T:
        try:
            return action()
        except Exception as error:  # botocore's errors share no base
            fault = _fault(error, self._href, self._service)
            raise unavailable(error, fault) or fault from None

    def _head(self) -> Any:
        return self._guarded(lambda: self._client.head_object(**self._names))

    def _call(self, action: Callable[[], T]) -> T:
        result = self._host.call(partial(self._guarded, action))
        self._host.known_good["file"] = self._head
        return result

    def version(self) -> str:
        """Its ETag and its length."""
        found = self._call(lambda: self._client.head_object(**self._names))
        return f"{found.get('ETag')} {found['ContentLength']}"

    def get(self, wanted: str | None, is_download: bool) -> http.Reply:
        """The whole object, or the bytes of a ``Range`` header."""

        def read() -> http.Reply:
            found = self._client.get_object(**self._names, **({"Range": wanted} if wanted else {}))
            pieces = found["Body"].iter_chunks(http.PIECE)
            content = b"".join(http.counted(pieces) if is_download else pieces)
            sent = found.get("ContentRange", "")
            headers = {"Content-Range": sent, "ETag": found.get("ETag", "")}
            return http.Reply(206 if sent else 200, headers, content, self._href)

        return self._call(read)
