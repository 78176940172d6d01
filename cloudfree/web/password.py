"""The password that cloudfree makes for a user who has set none, and the file that keeps it."""

import hmac
import os
import secrets
import sys
import tempfile
from pathlib import Path

from filelock import FileLock

from cloudfree.errors import InputError
from cloudfree.text.locations import home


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
