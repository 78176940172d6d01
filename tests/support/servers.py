"""Starting and stopping the real servers that tests use."""

import base64
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

BIN = Path(sys.executable).parent
REPOSITORY = Path(__file__).parents[2]
_WEED = REPOSITORY / ".venv-s3/bin/weed"


#: Below the ports that the system hands out itself, and so is the one that SeaweedFS adds to each.
_PORTS, _GRPC = iter(range(11_000, 21_000)), 10_000
_claims = []


def free_port():
    """A port that nothing takes before its server starts, or while that restarts."""
    for port in _PORTS:
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            # The UDP port of the same number is held, to keep the other test processes off it.
            claim.bind(("127.0.0.1", port))
            for each in (port, port + _GRPC):
                socket.create_server(("127.0.0.1", each)).close()
        except OSError:
            claim.close()
        else:
            _claims.append(claim)
            return port
    raise OSError("no free port")


def wait_until(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError):
            if found := condition():
                return found
        time.sleep(0.1)
    raise TimeoutError(f"waited {seconds} s for {what}")


def call(url, body=None, password=None, method=None, once=False):
    """GET, or POST JSON, and return the JSON that comes back.

    A plain Prefect server answers 503 when SQLite is busy, so the call is repeated unless ``once``.
    """
    data = None if body is None else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"}
    if password:
        headers["Authorization"] = f"Basic {base64.b64encode(password.encode()).decode()}"
    request = urllib.request.Request(url, data, headers, method=method)
    deadline = time.monotonic() + 60
    while True:
        try:
            with urllib.request.urlopen(request, timeout=30) as response:
                return json.loads(response.read() or "null")
        except urllib.error.HTTPError as error:
            if once or error.code != 503 or time.monotonic() > deadline:
                raise
        time.sleep(0.1)


def start(command, log, health, env=None, **options):
    with Path(log).open("ab") as file:
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=file,
            stderr=file,
            env={k: v for k, v in (dict(os.environ) | (env or {})).items() if v is not None},
            start_new_session=True,
            **options,
        )

    def answers():
        assert process.poll() is None, Path(log).read_text()
        if callable(health):
            return health()
        with urllib.request.urlopen(health, timeout=5):
            return True

    try:
        wait_until(answers, health)
    except BaseException:
        stop(process)
        raise
    return process


def stop(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@contextmanager
def prefect(port, folder, more=None):
    url = f"http://127.0.0.1:{port}/api"
    settings = {
        "PREFECT_HOME": str(folder / "prefect-server"),
        "PREFECT_UI_STATIC_DIRECTORY": str(folder / "prefect-ui"),
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    } | (more or {})
    command = [BIN / "prefect", "server", "start", "--host", "127.0.0.1", "--port", port]
    process = start(command, folder / "prefect.log", f"{url}/health", settings)
    try:
        yield url
    finally:
        stop(process)


class SeaweedFS:
    """An S3 server with the bucket ``data``, which takes the AWS keys in the environment."""

    def __init__(self, folder):
        if not _WEED.exists():
            pytest.skip(
                "SeaweedFS is not installed: `make test-all` does that if it finds micromamba"
            )
        self.folder, self.port = folder, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        parts = ("master.port", "filer.port", "volume.port", "admin.port")
        self._ports = [f"-{part}={free_port()}" for part in parts]
        self._keys = {
            key: os.environ[key] for key in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
        }

    def start(self):
        self.folder.mkdir(exist_ok=True)
        flags = (
            "mini -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false "
            "-admin.ui=false -webdav=false -s3.port.iceberg=0"
        )
        command = [
            _WEED,
            *flags.split(),
            *self._ports,
            f"-dir={self.folder}",
            f"-s3.port={self.port}",
        ]
        self._process = start(
            command, self.folder.with_suffix(".log"), f"{self.url}/healthz", self._keys
        )
        wait_until(self._has_bucket, "the bucket")

    def _has_bucket(self):
        self.files.makedirs("data", exist_ok=True)
        return self.files.exists("data")

    def stop(self):
        stop(self._process)

    @property
    def files(self):
        import s3fs

        key, secret = self._keys.values()
        return s3fs.S3FileSystem(
            key=key, secret=secret, endpoint_url=self.url, use_listings_cache=False
        )

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.stop()


class StacServer:
    def __init__(self, url, folder, env):
        self.url, self._folder, self._env = url, folder, env

    def load(self, collection, items):
        extent = {
            "spatial": {"bbox": [[-180, -90, 180, 90]]},
            "temporal": {"interval": [[None, None]]},
        }
        described = {
            "type": "Collection",
            "stac_version": "1.0.0",
            "id": collection,
            "description": collection,
            "license": "other",
            "extent": extent,
            "links": [],
        }
        items = [item | {"collection": collection, "links": []} for item in items]
        for kind, documents in (("collections", [described]), ("items", items)):
            path = self._folder / f"{kind}.ndjson"
            path.write_text("".join(json.dumps(each) + "\n" for each in documents))
            command = [REPOSITORY / ".venv-stac/bin/pypgstac", "load", kind, path]
            subprocess.run(command, env=self._env, check=True, capture_output=True)


@contextmanager
def postgres():
    """A PostgreSQL of its own. Yields its folder and its port."""
    tools = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    if not tools or not list(Path("/usr/share/postgresql").glob("*/extension/postgis.control")):
        pytest.skip("PostgreSQL with PostGIS is not installed")
    folder, port = Path(tempfile.mkdtemp(prefix="cloudfree-postgres-")), free_port()
    user = "postgres" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    if user:
        shutil.chown(folder, user)

    def do(tool, *arguments):
        subprocess.run(
            [tools / tool, "-D", folder / "db", *arguments],
            user=user,
            cwd=folder,
            check=True,
            stdout=subprocess.DEVNULL,
        )

    do("initdb", "-A", "trust", "-U", "postgres", "--no-sync")
    do(
        "pg_ctl",
        "-o",
        f"-h 127.0.0.1 -p {port} -k {folder} -F",
        "-l",
        folder / "db.log",
        "-w",
        "start",
    )
    try:
        yield folder, port
    finally:
        do("pg_ctl", "-m", "immediate", "stop")
        shutil.rmtree(folder)


@contextmanager
def pgstac():
    """stac-fastapi-pgstac."""
    tools = REPOSITORY / ".venv-stac/bin"
    if not (tools / "pypgstac").exists():
        pytest.skip("the STAC server is not installed; `make test-all` installs it")
    with postgres() as (folder, port):
        env = dict(
            os.environ,
            PGHOST="127.0.0.1",
            PGPORT=str(port),
            PGUSER="postgres",
            PGPASSWORD="x",
            PGDATABASE="postgres",
        )
        subprocess.run(
            [tools / "pypgstac", "migrate"], env=env, check=True, stdout=subprocess.DEVNULL
        )
        url = f"http://127.0.0.1:{free_port()}"
        command = [
            tools / "uvicorn",
            "stac_fastapi.pgstac.app:create_app",
            "--factory",
            "--host",
            "127.0.0.1",
            "--port",
            url.split(":")[2],
        ]
        process = start(command, folder / "api.log", url, env)
        try:
            yield StacServer(url, folder, env)
        finally:
            stop(process)


def cloudfree(*arguments, **options):
    """Run the installed command."""
    command = [str(BIN / "cloudfree"), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
