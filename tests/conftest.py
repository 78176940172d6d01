"""Real servers, started once. Nothing in a test may reach past loopback."""

import functools
import os
import shutil
import tempfile
from pathlib import Path

import pytest
import trustme

_SCRATCH = Path(tempfile.mkdtemp(prefix="cloudfree-tests-"))
_DEAD_PROXY = "http://127.0.0.1:9"

for _name in [
    n
    for n in os.environ
    if n.upper().startswith(("PREFECT_", "AWS_", "EARTH", "CDSE_", "PC_SDK", "CLOUDFREE_SOURCE"))
    or n.upper().endswith("_PROXY")
]:
    del os.environ[_name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    DO_NOT_TRACK="1",
    PROJ_NETWORK="OFF",
    OMP_WAIT_POLICY="PASSIVE",  # for the old releases that tests run, which do not set it
    # The tests' workers fill the cores, and a team of threads then waits for its slowest member.
    OMP_NUM_THREADS="1",
    ORT_DISABLE_TELEMETRY="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT="false",
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS="false",
    AWS_ACCESS_KEY_ID="store-key",
    AWS_SECRET_ACCESS_KEY="store-secret",
    AWS_ENDPOINT_URL=_DEAD_PROXY,
    GDAL_HTTP_PROXY=_DEAD_PROXY,
    HTTP_PROXY=_DEAD_PROXY,
    HTTPS_PROXY=_DEAD_PROXY,
    NO_PROXY="127.0.0.1,localhost",
    NETRC=str(_SCRATCH / "no-netrc"),
    PREFECT_HOME=str(_SCRATCH / "prefect"),
    # Each of a run's Prefect clients would load every public authority, though it speaks plain HTTP.
    PREFECT_API_SSL_CERT_FILE=str(_SCRATCH / "authority.pem"),
    CLOUDFREE_HOME=str(_SCRATCH / "home"),
)
trustme.CA().cert_pem.write_to_path(os.environ["PREFECT_API_SSL_CERT_FILE"])

from tests.support import servers  # noqa: E402

# Prefect reads its settings on import, so the address is fixed before any test runs.
_PREFECT_PORT = servers.free_port()
os.environ["PREFECT_API_URL"] = f"http://127.0.0.1:{_PREFECT_PORT}/api"

from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_unconfigure():
    shutil.rmtree(_SCRATCH, ignore_errors=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """These servers have environments of their own, which ``make test`` does not build."""
    for item in items:
        if {"s3_server", "stac_server"} & set(item.fixturenames):
            item.add_marker(pytest.mark.extended)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("CLOUDFREE_TEST_DATA", Path(__file__).parents[2] / "shared/data"))
    if not folder.is_dir():
        pytest.skip(f"no real imagery at {folder}; set CLOUDFREE_TEST_DATA")
    return folder.absolute()


@pytest.fixture(scope="session")
def bolzano(data):
    return data / "sentinel2/l2a_bolzano_12dates"


@pytest.fixture(scope="session")
def italy(data):
    return data / "sentinel2/l1c_italy_30dates"


@pytest.fixture(scope="session")
def two_tiles(data):
    return data / "sentinel2/l2a_stac_2tiles_5dates"


@pytest.fixture(scope="session")
def prefect_server():
    # No test reads events, and keeping them slows the suite.
    idle = {
        f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false"
        for name in ("EVENT_PERSISTER", "TRIGGERS")
    }
    with servers.prefect(_PREFECT_PORT, _SCRATCH, idle) as url:
        yield url


@pytest.fixture(scope="session")
def s3_server():
    with servers.SeaweedFS(_SCRATCH / "s3") as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch, request):
    """An s3:// prefix of this test's own."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server.url)
    return f"s3://data/{abs(hash(request.node.nodeid))}"


@pytest.fixture(scope="session")
def stac_server():
    with servers.pgstac() as server:
        yield server


@pytest.fixture
def web(tmp_path):
    """A loopback server of the files in ``web.root``."""
    from tests.support.web import WebServer

    with WebServer(tmp_path / "www") as server:
        yield server


@pytest.fixture(scope="session")
def browser():
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("chromium is not installed")
    from concurrent.futures import ThreadPoolExecutor

    # Playwright runs an event loop in its thread, where Prefect's calls would turn asynchronous.
    with ThreadPoolExecutor(1) as thread:
        playwright = thread.submit(lambda: sync_playwright().start()).result()
        flags = [
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-quic",
            f"--proxy-server={_DEAD_PROXY}",
        ]
        chromium = thread.submit(
            playwright.chromium.launch, executable_path=path, args=flags
        ).result()

        def visit(steps, width=1280):
            def in_thread():
                with chromium.new_context(viewport={"width": width, "height": 900}) as context:
                    return steps(context.new_page())

            return thread.submit(in_thread).result()

        yield visit
        thread.submit(chromium.close).result()
        thread.submit(playwright.stop).result()


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    from cloudfree.io import hosts, limits
    from cloudfree.io.providers import get_access
    from cloudfree.pipeline import runner

    monkeypatch.setattr(hosts, "FIRST_DELAY", 0.002)
    monkeypatch.setattr(hosts, "LONGEST_DELAY", 0.2)
    monkeypatch.setattr(runner, "RETRY_DELAYS", [0.002] * len(runner.RETRY_DELAYS))
    monkeypatch.setattr(limits, "MAX_WAIT_OUTSIDE_A_RUN", 4)
    hosts.forget_hosts()
    get_access.cache_clear()


@pytest.fixture
def run(tmp_path):
    """Make a composite without Prefect, with this test's own store and a new output folder each time."""
    import itertools

    import cloudfree
    from tests.support.results import Result

    numbers = itertools.count()

    def composite(source, job=None, **options):
        own = {"store": tmp_path / "store", "out": tmp_path / f"out{next(numbers)}", "track": False}
        return Result(cloudfree.composite(job, source=source, **own | options))

    return composite


@pytest.fixture
def run_tracked(run, prefect_server):
    """The same as a flow on a Prefect server."""
    return functools.partial(run, track=True)


@pytest.fixture
def classify(tmp_path):
    """Classify without Prefect, and return uint8 (pass, rows, columns)."""
    import numpy as np

    import cloudfree
    from tests.support.results import read

    def classes(source, **options):
        summary = cloudfree.classify(
            source=source,
            store=tmp_path / "store",
            out=tmp_path / "classes",
            track=False,
            **options,
        )
        return np.concatenate([read(each["image"]) for each in summary["classes"]])

    return classes


@pytest.fixture(scope="session")
def chips(data):
    return data / "labelled_chips"


@pytest.fixture
def decoded(monkeypatch):
    """How often each block of each file was decoded, after the check has taken its samples."""
    from collections import Counter

    from cloudfree.rasters.tiff import TiffRaster
    from cloudfree.sources import checks

    times, decode, settle = Counter(), TiffRaster._decode, checks.settle
    monkeypatch.setattr(checks, "settle", lambda *cases: settle(*cases) or times.clear())

    def counted(raster, index, block):
        times[raster.asset.href, block] += 1
        return decode(raster, index, block)

    monkeypatch.setattr(TiffRaster, "_decode", counted)
    return times


@pytest.fixture
def filed(monkeypatch):
    """The parts of stacks that came back from a file."""
    from cloudfree.steps import stack_storage

    parts, part = [], stack_storage._FileStorage.part

    def noted(self, *span):
        parts.append(span)
        return part(self, *span)

    monkeypatch.setattr(stack_storage._FileStorage, "part", noted)
    return parts


@pytest.fixture
def planned(tmp_path):
    """Plan a job in this test's own store, to read its scenes without running it."""
    from tests.support.reading import Read

    return lambda source, **options: Read(source, tmp_path / "store", **options)


@pytest.fixture(scope="session")
def ground(bolzano):
    from tests.support.reading import Ground

    return Ground(bolzano)


@pytest.fixture
def load(tmp_path):
    """``cloudfree.load``, with the store that ``run`` has."""
    import cloudfree

    return lambda source, **options: cloudfree.load(
        source=source, **{"store": tmp_path / "store"} | options
    )


@pytest.fixture(scope="session")
def corner(bolzano, tmp_path_factory):
    """96 x 96 real pixels of each of Bolzano's twelve dates."""
    from tests.support.scenes import write_crops

    return write_crops(bolzano, tmp_path_factory.mktemp("corner"), 200, 96)


@pytest.fixture
def registry(monkeypatch):
    """What a test registers is gone after it."""
    from cloudfree.methods import registry

    monkeypatch.setattr(registry, "_registered", {"mask": {}, "rule": {}})
