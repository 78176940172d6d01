"""The services: their catalogues, regions, quotas, tokens and logins."""

import base64
import re
import threading
import time
from collections import deque
from datetime import UTC, datetime
from urllib.parse import parse_qs, quote, unquote

import shapely

from tests.support.web import Reply

#: What the Planetary Computer's search answers, after 30 s, while it is overloaded.
GATEWAY_TIMEOUT = Reply(504, b"The request exceeded the maximum allowed time, please try again.")


class Window:
    """At most so many requests within so many seconds."""

    def __init__(self, requests, seconds):
        self.requests, self.seconds, self._times = requests, seconds, deque()
        self._lock = threading.Lock()

    def refusal(self):
        with self._lock:
            while self._times and self._times[0] < time.monotonic() - self.seconds:
                self._times.popleft()
            if len(self._times) >= self.requests:
                return Reply(429, headers={"Retry-After": 1})
            self._times.append(time.monotonic())
        return None


class Service:
    """A STAC API at ``api``, which knows an item's place by its flat outline alone, and its files."""

    api: str
    #: It states how many items match, it fails on longer pages, and it gives next links.
    counts, longest_page, links_on = True, 1000, True
    #: Its next links count pages, and not items.
    numbers_pages = False

    def __init__(self, web, monkeypatch, items=(), paths=None):
        self.web, self.items, self.paths = web, list(items), paths or {}
        self.lock = threading.Lock()
        #: By "search" or "token", the replies that those give before they work again. The root
        #: and the files stay well meanwhile, as in the Planetary Computer's usual outage.
        self.outages = {"search": iter(()), "token": iter(())}
        web.pose_as_hosts(monkeypatch)
        web.intercept = self._answer

    def _answer(self, request):
        url = f"https://{request.host}{request.path}".rstrip("/")
        if url == self.api:
            link = {
                "rel": "search",
                "href": f"{self.api}/search",
                "type": "application/geo+json",
                "method": "POST",
            }
            root = {"rel": "root", "href": f"{self.api}/broken", "type": "application/json"}
            return Reply(
                body={
                    "type": "Catalog",
                    "stac_version": "1.0.0",
                    "id": "api",
                    "description": "api",
                    "links": [link, root],
                }
            )
        if url == f"{self.api}/search":
            return next(self.outages["search"], None) or self.search(request.body)
        return Reply(404) if url.startswith(self.api) else self.serve(request)

    def search(self, asked):
        if asked["limit"] > self.longest_page:
            return Reply(502)
        start, end = (asked.get("datetime") or "../..").split("/")
        box = shapely.box(*asked.get("bbox", (-180, -90, 180, 90)))
        found = [
            item
            for item in self.items
            if item["collection"] in asked["collections"]
            and start <= item["properties"]["datetime"] <= end.replace("..", "9")
            and box.intersects(shapely.geometry.shape(item["geometry"]))
        ]
        unit = asked["limit"] if self.numbers_pages else 1
        first = asked.get("token", 0) * unit
        following = first + asked["limit"]
        link = {
            "rel": "next",
            "href": f"{self.api}/search",
            "method": "POST",
            "body": asked | {"token": following // unit},
        }
        page = {
            "type": "FeatureCollection",
            "features": found[first:following],
            "links": [link] * (self.links_on and following < len(found)),
        }
        return Reply(body=page | ({"numberMatched": len(found)} if self.counts else {}))

    def serve(self, request):
        path = self.paths.get(unquote(request.path.rpartition("/")[2]))
        return self.web.file(request, path) if path else Reply(404)


def _s3_error(status, code, more="", **headers):
    return Reply(
        status, f"<Error><Code>{code}</Code><Message>No</Message>{more}</Error>".encode(), headers
    )


def _signer(request):
    """The key and the region that a request to S3 was signed with."""
    scope = re.search(r"Credential=([^/]+)/\d+/([^/]+)/", request.headers.get("Authorization", ""))
    return scope.groups() if scope else (None, None)


class PlanetaryComputer(Service):
    """It states no count. A blob needs its own container's token, and tokens are rationed."""

    api, counts = "https://planetarycomputer.microsoft.com/api/stac/v1", False
    token_seconds = 45 * 60

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.tokens, self._rationing = {}, Window(10, 60)

    def serve(self, request):
        if container := request.path.partition("/api/sas/v1/token/")[2]:
            if fault := next(self.outages["token"], None):
                return fault
            expiry, token = time.time() + self.token_seconds, f"sig=secret{len(self.tokens)}"
            self.tokens[token] = container, expiry
            stated = datetime.fromtimestamp(expiry, UTC).isoformat()
            return self._rationing.refusal() or Reply(body={"token": token, "msft:expiry": stated})
        container, expiry = self.tokens.get(request.query, ("", 0))
        if container != f"{request.host.partition('.')[0]}/{request.path.split('/')[1]}":
            return Reply(409 if not request.query else 403)
        return Reply(403) if time.time() > expiry else super().serve(request)


class EarthSearch(Service):
    """Each bucket answers only in its own region, and two only to a requester who pays."""

    api, longest_page = "https://earth-search.aws.element84.com/v1", 267
    paid = {"usgs-landsat": "us-west-2", "sentinel-s2-l1c": "eu-central-1"}  # noqa: RUF012

    def serve(self, request):
        bucket, region = re.fullmatch(
            r"(?:(.+)\.)?s3(?:\.(.+))?\.amazonaws\.com", request.host
        ).groups()
        if home := self.paid.get(bucket or request.path.split("/")[1]):
            key, signed_for = _signer(request)
            where = {"x-amz-bucket-region": home}
            if region != home and (region or not bucket):
                return _s3_error(301, "PermanentRedirect", **where)
            if signed_for != home:
                return _s3_error(
                    400, "AuthorizationHeaderMalformed", f"<Region>{home}</Region>", **where
                )
            if key != "my-key":
                return _s3_error(403, "InvalidAccessKeyId")
            if request.headers.get("x-amz-request-payer") != "requester":
                return _s3_error(403, "AccessDenied")
        return super().serve(request)


class Copernicus(Service):
    """Five searches a second; and for files, four connections and 2,000 requests a minute."""

    api = "https://stac.dataspace.copernicus.eu/v1"

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.searches, self.quota = Window(5, 1), Window(2000, 60)
        self._connections = threading.Semaphore(4)

    def search(self, asked):
        return self.searches.refusal() or super().search(asked)

    def serve(self, request):
        if request.host != "eodata.dataspace.copernicus.eu":
            return Reply(404)
        if _signer(request)[0] != "my-key":
            return _s3_error(403, "InvalidAccessKeyId")
        if not self._connections.acquire(blocking=False):
            return Reply(429)
        try:
            time.sleep(0.005)
            return self.quota.refusal() or super().serve(request)
        finally:
            self._connections.release()


class Earthdata(Service):
    """A login by token or password, a cookie, and then a signed address that lasts an hour."""

    api = "https://cmr.earthdata.nasa.gov/stac/LPCLOUD"
    licence = "https://urs.earthdata.nasa.gov/approve_app?client_id=e2WVk8Pw6weeLUKZYOxvTQ"
    has_accepted, signed_seconds = True, 3600
    logins = failed_logins = 0

    def _log_in(self, request):
        with self.lock:
            self.logins += 1
            is_right = (
                request.headers.get("Authorization")
                == "Basic " + base64.b64encode(b"me:my-password").decode()
            )
            self.failed_logins += not is_right
        if not is_right or self.failed_logins >= 5:
            return Reply(401, b"HTTP Basic: Access denied.")
        if not self.has_accepted:
            return Reply(
                403,
                {"error_description": "EULA Acceptance Failure", "resolution_url": self.licence},
            )
        back = f"https://data.lpdaac.earthdatacloud.nasa.gov/login?{request.query}"
        return Reply(302, headers={"Location": back})

    def serve(self, request):
        if request.host == "urs.earthdata.nasa.gov":
            return self._log_in(request)
        if request.host.endswith(".cloudfront.net"):
            is_good = "Authorization" not in request.headers and time.time() < float(
                request.query.partition("=")[2]
            )
            return super().serve(request) if is_good else Reply(403)
        if request.path == "/login":
            wanted = parse_qs(request.query)["state"][0]
            return Reply(
                301, headers={"Location": wanted, "Set-Cookie": f"asf-urs={id(self)}; Path=/"}
            )
        token = request.headers.get("Authorization")
        if token == "Bearer my-token" or request.headers.get("Cookie") == f"asf-urs={id(self)}":
            signed = f"https://d1nklfio7vscoe.cloudfront.net{request.path}?Expires={time.time() + self.signed_seconds}"
            return Reply(303, headers={"Location": signed})
        if token:
            return Reply(401)
        return Reply(
            302,
            headers={
                "Location": f"https://urs.earthdata.nasa.gov/oauth/authorize?state={quote(request.path)}"
            },
        )


SERVICES = {
    "planetary-computer": PlanetaryComputer,
    "earth-search": EarthSearch,
    "cdse": Copernicus,
    "earthdata": Earthdata,
}
