"""Prefect's embedded server, run as a child process that cannot outlive its parent.

Prefect would start one itself, but that one drops task records at exit, prints to the user's
terminal, and is left behind when its parent is killed.
"""

import atexit
import gc
import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from functools import cache
from pathlib import Path

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io.locations import home
from cloudfree.service.guard import new_password

START_SECONDS = 180
#: Without these, a server's task records lag far behind a busy run.
RECORDING = {
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    # Whole seconds only: Prefect rounds a fraction down to 0, and then spins.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
}
_SETTINGS = RECORDING | {"PREFECT_UI_ENABLED": "0"}


def prefect_home() -> Path:
    """Where Prefect keeps its profiles and its database."""
    return Path(os.environ.get("PREFECT_HOME") or Path.home() / ".prefect").expanduser()


def surely_needed() -> bool:
    """Whether no server is configured, judged without the second that importing Prefect takes."""
    if os.environ.get("PREFECT_API_URL") or os.environ.get("PREFECT_PROFILES_PATH"):
        return False
    for path in (prefect_home() / "profiles.toml", Path("prefect.toml"), Path(".env")):
        if path.is_file() and b"url" in path.read_bytes().lower():
            return False
    project = Path("pyproject.toml")
    try:
        return not (
            project.is_file() and "prefect" in tomllib.loads(project.read_text()).get("tool", {})
        )
    except ValueError:
        return False


def _check_writable(folders: dict[str, Path]) -> None:
    """``folders`` has each folder by the variable that moves it."""
    faults = {}
    for variable, folder in folders.items():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            faults[variable] = f"{folder} ({error.strerror})"
    if faults:
        raise InputError(
            f"Prefect's embedded server cannot keep its records in {' or '.join(faults.values())}. "
            f"Set {' and '.join(faults)} to a folder that you can write to."
        )


class EmbeddedServer:
    """Starts at once, and is ready when ``url`` returns."""

    def __init__(self) -> None:
        _check_writable({"CLOUDFREE_HOME": home(), "PREFECT_HOME": prefect_home()})
        self._log = home() / "prefect-server.log"
        # Other users can read a process's command line, but not its environment.
        self.password = new_password()
        login = {"PREFECT_SERVER_API_AUTH_STRING": self.password}
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=_SETTINGS | dict(os.environ) | login,
                start_new_session=True,  # Ctrl-C is for the flow, which must record how it ended
            )
        self._url = ""
        atexit.register(self.stop)

    def url(self) -> str:
        assert self._process.stdout is not None
        if not self._url:
            timer = threading.Timer(START_SECONDS, self._process.kill)
            timer.daemon = True
            timer.start()
            self._url = self._process.stdout.readline().decode().strip()
            timer.cancel()
        if not self._url or self._process.poll() is not None:
            embedded_server.cache_clear()
            raise CloudfreeError(f"Prefect's embedded server is not running. See {self._log}.")
        return self._url

    def stop(self) -> None:
        for pipe in (self._process.stdin, self._process.stdout):
            assert pipe is not None
            pipe.close()
        try:
            self._process.wait(10)
        except subprocess.TimeoutExpired:
            self._process.kill()


@cache
def embedded_server() -> EmbeddedServer:
    """The one server of this process, which a notebook's runs all share."""
    return EmbeddedServer()


def keep_password_out_of_log() -> None:
    """A server's debug log has all that websockets send. Prefect would undo a change of level."""
    logging.getLogger("uvicorn.error").addFilter(lambda record: record.levelno > logging.DEBUG)


def _serve() -> None:
    announce = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def leave_with_parent() -> None:
        sys.stdin.buffer.read()
        # The parent has waited for its records, and SQLite undoes any transaction left open.
        os._exit(0)

    threading.Thread(target=leave_with_parent, daemon=True).start()

    gc.disable()  # start-up makes a million objects, and none of them is garbage
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app

    from cloudfree.service.guard import Guard

    listener = socket.create_server(("127.0.0.1", 0))
    keep_password_out_of_log()
    app = Guard().around(create_app(ephemeral=True), is_prefect=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on"))

    def announce_when_ready(lock: FileLock) -> None:
        while not server.started:
            time.sleep(0.02)
        gc.freeze()
        gc.enable()
        lock.release()
        print(f"http://127.0.0.1:{listener.getsockname()[1]}/api", file=announce, flush=True)

    # Two first runs at once would both try to create the database.
    prefect_home().mkdir(parents=True, exist_ok=True)
    lock = FileLock(prefect_home() / "cloudfree-start.lock", thread_local=False)
    lock.acquire()
    threading.Thread(target=announce_when_ready, args=(lock,), daemon=True).start()
    server.run([listener])


if __name__ == "__main__":
    _serve()
