"""Who may reach our servers, and the password that they ask for."""

import base64
import hmac
import ipaddress
import os
import secrets
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from urllib.parse import quote, urlsplit

from filelock import FileLock
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from cloudfree.errors import InputError
from cloudfree.io.locations import home

#: Where a browser logs in with the saved password, and where a server proves that it has it.
LOGIN = "/login"
#: Every answer gets these, unless its route has set them.
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "X-Served-By": "cloudfree",
}
#: The Prefect UI would not work under our policy.
_PREFECT_HEADERS = {"Content-Security-Policy": "frame-ancestors 'none'"}
_LOGIN_POLICY = "default-src 'self' 'unsafe-inline'; img-src data:; frame-ancestors 'none'"


def password_file() -> Path:
    """It holds one line, name:password."""
    return home() / "password"


def new_password() -> str:
    """As name:password."""
    return f"admin:{secrets.token_hex(24)}"


def saved_password() -> str:
    """Empty if there is none, or if another user could have read it or put it there."""
    try:
        with password_file().open(encoding="ascii") as file:
            found = os.fstat(file.fileno())
            # Windows has no such modes, and keeps a user's whole home private.
            if sys.platform != "win32" and (found.st_uid != os.getuid() or found.st_mode & 0o077):
                return ""
            return file.read().strip()
    except (OSError, UnicodeError):
        return ""


def ensure_password() -> str:
    """The saved password, which is made if there is none yet."""
    path = password_file()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                # A temporary file is private from its first moment, and is renamed when whole.
                with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
                    file.write(f"{new_password()}\n")
                Path(file.name).replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot keep a password in {path} ({error.strerror}). Set CLOUDFREE_HOME to a folder "
            "of your own, or set PREFECT_SERVER_API_AUTH_STRING=name:password."
        ) from None
    if password := saved_password():
        return password
    raise InputError(
        f"{path} must hold a password that only you can read. Delete it to have a new one made, "
        "or set PREFECT_SERVER_API_AUTH_STRING=name:password."
    )


def signed(password: str, text: str) -> str:
    """What only a holder of the password can make of the text. It does not reveal the password."""
    return hmac.new(password.encode(), text.encode(), "sha256").hexdigest()


def proof(password: str, server: str, challenge: str) -> str:
    """Shows that a server has the password. It names the server, so no other can pass it on."""
    return signed(password, f"proof {server} {challenge}")


def is_loopback(host: str) -> bool:
    """Whether a name or an address can only mean this machine."""
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def url_of(host: str, port: int) -> str:
    """Where this machine reaches a server that listens there, with no slash at the end."""
    near = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    return f"http://{near}:{port}"


def new_key() -> str:
    """For the address of a server, as long as that runs."""
    return secrets.token_hex(16)


def _is_same(given: str, secret: str) -> bool:
    return secrets.compare_digest(given.encode(), secret.encode())


def _is_visit(request: Request) -> bool:
    """Whether a browser is opening the address as a page."""
    return request.method == "GET" and "text/html" in request.headers.get("Accept", "")


def _login_page(status: int) -> Response:
    page = files("cloudfree.service").joinpath("login.html").read_bytes()
    return HTMLResponse(page, status, _HEADERS | {"Content-Security-Policy": _LOGIN_POLICY})


def _refusal(text: str, status: int, headers: Mapping[str, str] | None = None) -> Response:
    return JSONResponse({"error": text}, status, {**_HEADERS, **(headers or {})})


@dataclass(frozen=True)
class Guard:
    """With neither a password nor a key, it only keeps other sites out."""

    #: The address that users reach.
    host: str = "127.0.0.1"
    #: As name:password.
    password: str = field(default="", repr=False)
    #: Whether the password is the one that we made. Only that one is ever printed.
    is_saved: bool = False
    #: An address that begins with /key/ needs no password, so programs can use it as it is.
    key: str = field(default="", repr=False)

    @classmethod
    def of_service(cls, host: str, password: str) -> "Guard":
        """With the user's password, or else on loopback with the saved one."""
        if not is_loopback(host) or (password and password != saved_password()):
            return cls(host, password)
        return cls(host, ensure_password(), is_saved=True)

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

    def address(self, url: str) -> str:
        """The first page of the server at ``url``, with the key if there is one."""
        return f"{url}/{self.key}/" if self.key else f"{url}/"

    def login_link(self, url: str) -> str:
        """A browser sends nothing after the # to a server, so no log can get the password."""
        return f"{url}{LOGIN}#{quote(self.password, safe=':')}"

    def around(self, app: ASGIApp, is_prefect: bool = False) -> ASGIApp:
        """The app, with every request checked first.

        Prefect asks for the password itself, since its websockets send it in their first message.
        """
        added = _PREFECT_HEADERS if is_prefect else _HEADERS

        async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
            async def with_headers(message: Message) -> None:
                if message["type"] == "http.response.start":
                    headers = MutableHeaders(scope=message)
                    for name, value in added.items():
                        headers.setdefault(name, value)
                await send(message)

            answer = app
            if scope["type"] == "http":
                answer = self._own_answer(Request(scope), is_prefect) or app
            elif scope["type"] == "websocket" and not self._is_own_page(Headers(scope=scope)):
                answer = WebSocketClose()
            await answer(scope, receive, with_headers)

        return guarded

    def _own_answer(self, request: Request, is_prefect: bool) -> Response | None:
        """None lets the request through."""
        if not self._is_own_page(request.headers):
            return _refusal("Only this server's own pages may ask.", 403)
        path = request.scope["path"]
        if self.is_saved and path == LOGIN:
            return self._log_in(request)
        if self.key and _is_same(path.removeprefix("/").partition("/")[0], self.key):
            return self._enter_by_key(request)
        if self._has_password(request) or self._has_cookie(request):
            return None
        if self.is_saved and _is_visit(request):
            return _login_page(401)
        return None if is_prefect else self._asking()

    def _is_own_page(self, headers: Headers) -> bool:
        """Another site may send requests here, or point a name of its own at this address."""
        host, name = headers.get("Host", ""), ""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
        # Any port will do, since a tunnel may have another than ours.
        is_named = is_loopback(name) or not is_loopback(self.host)
        return is_named and headers.get("Origin") in (None, f"http://{host}", f"https://{host}")

    def _asking(self) -> Response | None:
        if self.password:
            asking = {"WWW-Authenticate": 'Basic realm="cloudfree", charset="UTF-8"'}
            return _refusal("Give the service's name and password.", 401, asking)
        if self.key:
            return _refusal("Open the whole address that cloudfree printed when it started.", 403)
        return None

    def _has_password(self, request: Request) -> bool:
        expected = f"Basic {base64.b64encode(self.password.encode()).decode()}"
        return bool(self.password) and _is_same(request.headers.get("Authorization", ""), expected)

    @property
    def _cookie(self) -> tuple[str, str]:
        """Its name and its value. Servers with other passwords get other names."""
        value = signed(self.password, "cookie")
        return f"cloudfree-{value[:8]}", value

    def _has_cookie(self, request: Request) -> bool:
        """A browser sends a cookie to every port of a host, so ours allows only looking."""
        name, value = self._cookie
        is_looking = self.is_saved and request.method in ("GET", "HEAD")
        return is_looking and _is_same(request.cookies.get(name, ""), value)

    def _log_in(self, request: Request) -> Response:
        if challenge := request.query_params.get("challenge"):
            return Response(proof(self.password, url_of(*request.scope["server"]), challenge))
        if request.method != "POST":
            return _login_page(200)
        if not self._has_password(request):
            return _refusal("That is not the password.", 403)
        answer = Response(status_code=204)
        answer.set_cookie(*self._cookie, httponly=True, samesite="lax")
        return answer

    def _enter_by_key(self, request: Request) -> Response | None:
        """Takes the key out of the request's path."""
        scope, prefix = request.scope, f"/{self.key}"
        if scope["path"] == prefix:
            return RedirectResponse(f"{prefix}/")
        if self.is_saved and _is_visit(request) and scope["path"] == f"{prefix}/":
            return RedirectResponse(self.login_link(""))  # since the links of runs have no key
        scope["path"] = scope["path"].removeprefix(prefix)
        scope["raw_path"] = scope["raw_path"].removeprefix(prefix.encode())
        return None
