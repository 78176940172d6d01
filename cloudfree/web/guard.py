"""Who may ask: our own pages, under a loopback name or with the password."""

import base64
import ipaddress
import os
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cloudfree.errors import InputError

#: Every answer gets these, unless its route has set them.
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "X-Served-By": "cloudfree",
}


def is_loopback(host: str) -> bool:
    """Whether a name or an address can only mean this machine."""
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


@dataclass(frozen=True)
class Guard:
    """``host`` is the address that users reach, and ``password`` is name:password or empty."""

    host: str = "127.0.0.1"
    password: str = field(default="", repr=False)

    @classmethod
    def of_service(cls, host: str, is_client: bool) -> "Guard":
        """With the service's password. A client of a server also has it under the client's name."""
        names = ("PREFECT_SERVER_API_AUTH_STRING", *["PREFECT_API_AUTH_STRING"] * is_client)
        return cls(host, next(filter(None, map(os.environ.get, names)), ""))

    def check(self) -> None:
        """Refuse to let other machines in without a password."""
        if self.lacks_password:
            raise InputError(
                f"--host {self.host} lets other machines in, so it needs a password. Set "
                "PREFECT_SERVER_API_AUTH_STRING=name:password."
            )

    @property
    def lacks_password(self) -> bool:
        """Whether other machines could ask without one."""
        return not is_loopback(self.host) and not self.password.partition(":")[2]

    def refusal(self, headers: Headers) -> Response | None:
        """Another site may send requests here, or point a name of its own at this address."""
        if not self._is_own_page(headers):
            return JSONResponse({"error": "Only this server's own pages may ask."}, 403)
        expected = b"Basic " + base64.b64encode(self.password.encode())
        given = headers.get("Authorization", "").encode()
        if self.password and not secrets.compare_digest(given, expected):
            asking = {"WWW-Authenticate": 'Basic realm="cloudfree", charset="UTF-8"'}
            return JSONResponse({"error": "Give the service's name and password."}, 401, asking)
        return None

    def _is_own_page(self, headers: Headers) -> bool:
        host, name = headers.get("Host", ""), ""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
        # Any port will do, since a tunnel may have another than ours.
        is_named = is_loopback(name) or not is_loopback(self.host)
        return is_named and headers.get("Origin") in (None, f"http://{host}", f"https://{host}")

    def around(self, app: ASGIApp) -> ASGIApp:
        """The app, with every request checked first."""

        async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
            async def with_headers(message: Message) -> None:
                if message["type"] == "http.response.start":
                    headers = MutableHeaders(scope=message)
                    for name, value in _HEADERS.items():
                        headers.setdefault(name, value)
                await send(message)

            await (self.refusal(Headers(scope=scope)) or app)(scope, receive, with_headers)

        return guarded
