"""Each provider's way of access. It keeps its credentials for its own hosts, and its quota."""

import base64
import json
import os
import re
import threading
import time
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any
from urllib.parse import urlsplit

from requests.utils import get_netrc_auth

from cloudfree.errors import InputError, LoginError, OutageError
from cloudfree.io import http
from cloudfree.io.access import Access, OwnBucket, service_from
from cloudfree.io.hosts import EVERY_FAULT, Quota
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import is_http, redact
from cloudfree.io.s3 import Service

#: NASA signs the address that it redirects to for an hour (thin-egress-app).
_REDIRECT_SECONDS = 50 * 60
_MOST_REDIRECTS = 20_000


class PlanetaryComputer(Access):
    """Azure blobs, signed at each request with a token that is renewed before it runs out."""

    immutable = True

    def __init__(self) -> None:
        super().__init__()
        self._tokens: dict[str, Any] = {}
        self._lock = threading.Lock()

    def sign(self, href: str, limits: RunLimits, renew: bool) -> str:
        parts = urlsplit(href)
        account = re.fullmatch(r"(\w+)\.blob\.core\.windows\.net", parts.hostname or "")
        if not account:
            return href
        from planetary_computer.settings import Settings

        # The SDK's own signing has no time-out, and leaves an expired signature in place.
        settings = Settings.get()
        url = f"{settings.sas_url}/{account[1]}/{parts.path.split('/')[1]}"
        with self._lock:
            token = self._tokens.get(url)
            if renew or token is None or token.expiry.timestamp() - time.time() < 60:
                token = self._tokens[url] = _new_token(url, settings.subscription_key, limits)
        return parts._replace(query=token.token).geturl()

    def _http(self, request: http.Request) -> http.Reply:
        try:
            return super()._http(request)
        except OutageError as error:
            # The storage accounts are named for their data, as hls2euwest and modiseuwest are.
            is_nasas = http.host_name(request.url).startswith(("hls", "modis"))
            other = "earthdata" if is_nasas else "earth-search"
            raise OutageError(f"{error} Or try --source {other}.") from None


def _new_token(url: str, key: str | None, limits: RunLimits) -> Any:
    """A failure here is no scene's fault, since every scene needs the token."""
    from planetary_computer.sas import SASToken

    own = {"Ocp-Apim-Subscription-Key": key} if key else {}
    request = http.Request(
        "GET", url, limits, credentials=lambda hop: own if hop == url else {}, waits_on=EVERY_FAULT
    )
    try:
        return SASToken(**json.loads(http.send(request).content))
    except http.HttpError as error:
        if key and error.status in (401, 403):
            raise LoginError(f"{error}. Check PC_SDK_SUBSCRIPTION_KEY, or unset it.") from None
        if error.status == 404:  # an item that names a container which does not exist
            raise
        cause = str(error)
    except (ValueError, TypeError):
        cause = f"{url} answered with something else"
    raise OutageError(f"The Planetary Computer gave no token ({cause}). Run the job again later.")


class EarthSearch(Access):
    """Public HTTPS files, and requester-pays buckets with the user's own AWS keys."""

    immutable = True

    def check(self, href: str) -> None:
        if not is_http(href) and not self.service().keys:
            raise InputError(
                "Requester-pays buckets need AWS keys, and bill their account. "
                "Set EARTH_SEARCH_S3_ACCESS_KEY and EARTH_SEARCH_S3_SECRET_KEY."
            )

    def service(self) -> Service:
        return service_from("EARTH_SEARCH")._replace(requester_pays=True)


class Copernicus(Access):
    """The Copernicus Data Space's own S3 service."""

    #: A free account has 2,000 requests a minute. The rest is for requests that arrive late.
    quota = Quota(connections=4, requests=1900, seconds=60)
    immutable = True

    def check(self, href: str) -> None:
        if not self.service().keys:
            raise InputError(
                "The Copernicus Data Space needs S3 keys. Make them in your account at "
                "dataspace.copernicus.eu, and set CDSE_S3_ACCESS_KEY and CDSE_S3_SECRET_KEY."
            )

    def service(self) -> Service:
        return service_from("CDSE", "https://eodata.dataspace.copernicus.eu")


class Earthdata(Access):
    """NASA's archives: a token for its data hosts, or a password for its login host alone."""

    quota = Quota(connections=8)
    immutable = True
    login_host = "urs.earthdata.nasa.gov"
    data_hosts = r"[\w.-]+\.(earthdata|earthdatacloud|eosdis)\.nasa\.gov|[\w.-]+\.cr\.usgs\.gov"
    scheme = "https"

    def __init__(self) -> None:
        super().__init__()
        #: By address, where it was redirected to and until when that holds.
        self._redirects: dict[str, tuple[str, float]] = {}

    def _password(self) -> tuple[str, str] | None:
        name, password = (os.environ.get(f"EARTHDATA_{key}") for key in ("USERNAME", "PASSWORD"))
        if name and password:
            return name, password
        return get_netrc_auth(f"https://{self.login_host}")

    def login(self, href: str) -> object:
        return os.environ.get("EARTHDATA_TOKEN"), self._password()

    def check(self, href: str) -> None:
        if not os.environ.get("EARTHDATA_TOKEN") and not self._password():
            raise InputError(
                "NASA Earthdata needs a login. Set EARTHDATA_TOKEN, or EARTHDATA_USERNAME and "
                f"EARTHDATA_PASSWORD, or add the machine {self.login_host} to ~/.netrc."
            )

    def headers(self, url: str) -> dict[str, str]:
        parts, token = urlsplit(url), os.environ.get("EARTHDATA_TOKEN")
        if parts.scheme != self.scheme:
            return {}
        if parts.hostname == self.login_host and (login := self._password()):
            return {"Authorization": "Basic " + base64.b64encode(":".join(login).encode()).decode()}
        if token and re.fullmatch(self.data_hosts, parts.hostname or ""):
            return {"Authorization": f"Bearer {token.strip()}"}
        return {}

    def _http(self, request: http.Request) -> http.Reply:
        target, until = self._redirects.get(request.url, ("", 0))
        if time.time() < until:
            with suppress(http.HttpError):  # it may have run out early
                return super()._http(replace(request, url=target))
        try:
            reply = super()._http(request)
        except http.HttpError as error:
            raise self._refusal(error) or error from None
        if urlsplit(reply.url).hostname == self.login_host:
            raise self._wrong_login(reply.url)
        if len(self._redirects) > _MOST_REDIRECTS:
            self._redirects.clear()
        if reply.url != request.url:
            self._redirects[request.url] = reply.url, time.time() + _REDIRECT_SECONDS
        return reply

    def _refusal(self, error: http.HttpError) -> LoginError | None:
        if error.status not in (401, 403):
            return None
        if link := re.search(r"https://[\w.]+\.nasa\.gov/approve_app[^\s\"'<\\]*", error.text):
            return LoginError(
                f"NASA Earthdata wants you to accept this archive's licence first. Open "
                f"{redact(link[0])}, and run the job again."
            )
        is_login = error.status == 401 or urlsplit(error.url).hostname == self.login_host
        return self._wrong_login(error.url) if is_login else None

    def _wrong_login(self, url: str) -> LoginError:
        if not self._password() or (
            os.environ.get("EARTHDATA_TOKEN") and urlsplit(url).hostname != self.login_host
        ):
            return LoginError(
                "NASA Earthdata refused EARTHDATA_TOKEN. A token lasts 60 days, so make a new one "
                f"at {self.login_host}."
            )
        in_variables = os.environ.get("EARTHDATA_USERNAME") and os.environ.get("EARTHDATA_PASSWORD")
        where = "EARTHDATA_USERNAME and EARTHDATA_PASSWORD" if in_variables else "~/.netrc"
        return LoginError(
            f"NASA Earthdata refused the name or password in {where}. Correct it before you try "
            "again, because a few wrong logins lock the account."
        )


ACCESS: dict[str, type[Access]] = {
    "public": Access,
    "own-bucket": OwnBucket,
    "planetary-computer": PlanetaryComputer,
    "earth-search": EarthSearch,
    "cdse": Copernicus,
    "earthdata": Earthdata,
}


def access_for(location: str) -> str:
    """The way of access for a path or URL that the user typed."""
    return "own-bucket" if location.startswith("s3://") else "public"


@cache
def get_access(name: str) -> Access:
    """The process's one instance, which holds the tokens."""
    return ACCESS[name]()
