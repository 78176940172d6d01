"""A provider whose search or token service is down, while its root and its files are well."""

import time
from datetime import date
from itertools import repeat

import pytest
import shapely

from cloudfree.errors import CloudfreeError, InputError, OutageError
from cloudfree.io import hosts, http
from cloudfree.io.limits import RunLimits
from cloudfree.io.providers import get_access
from cloudfree.io.store import Store
from cloudfree.sources import Query, find_scenes
from tests.io.test_stand_ins import SMALL, dated
from tests.support.providers import search
from tests.support.stand_ins.services import GATEWAY_TIMEOUT, SERVICES
from tests.support.web import Reply

BLOB = "https://sentinel2l2a01.blob.core.windows.net/sentinel2-l2/red.tif"


@pytest.fixture
def service(web, monkeypatch):
    monkeypatch.setattr(hosts, "LONGEST_DELAY", 0.005)
    (web.root / "red.tif").write_bytes(b"pixels")
    paths = {"red.tif": web.root / "red.tif"}
    return SERVICES["planetary-computer"](web, monkeypatch, dated(250), paths)


def found_days(tmp_path, max_wait=600):
    query = Query(
        sources=("planetary-computer",), store=Store(str(tmp_path), RunLimits(max_wait)),
        sensor=None, sensor_name="", collections=(), start=date(2020, 1, 1), end=date(2020, 12, 31),
        region=shapely.box(*SMALL["bbox"]), region_flag="--bbox", resolution=None, band_order=(),
        date_order=None, out="", check_size=lambda pixels: None,
    )  # fmt: skip
    return len(find_scenes(query).scenes)


def pages(web):
    """Where each page that was given began, and its limit. Those of one item only test the host."""
    given = (each.body for each in web.log if each.status == 200 and each.body and each.sent > 1)
    return [(each.get("token", 0), each["limit"]) for each in given if each["limit"] > 1]


@pytest.mark.parametrize(
    "reply", [GATEWAY_TIMEOUT, Reply(500), Reply(200, b"{}", cut=1)], ids=["504", "500", "cut"]
)
def test_a_search_is_waited_for_and_keeps_its_pages(service, web, tmp_path, reply):
    service.outages["search"] = iter([None, *[reply] * 20])
    assert found_days(tmp_path) == 250
    assert pages(web) == [(0, 100), (100, 100), (200, 100)]


def test_a_search_is_waited_for_though_trivial_ones_succeed(service, tmp_path):
    answer, faults = service.search, repeat(GATEWAY_TIMEOUT, 20)
    service.search = lambda asked: (asked["limit"] > 1 and next(faults, None)) or answer(asked)
    assert found_days(tmp_path) == 250


def test_a_provider_that_is_silent_from_the_start_is_waited_for(
    service, web, monkeypatch, tmp_path
):
    answer, silences = web.intercept, repeat(True, 5)

    def silent(request):
        if next(silences, False):
            monkeypatch.setattr(http, "TIMEOUT", (10, 0.05 if len(web.log) < 5 else 60))
            time.sleep(1)
        return answer(request)

    monkeypatch.setattr(http, "TIMEOUT", (10, 0.05))
    web.intercept = silent
    assert found_days(tmp_path) == 250


@pytest.mark.parametrize(("numbered", "again"), [(False, 0), (True, 1)])
def test_a_page_that_is_too_large_gets_smaller(service, web, tmp_path, numbered, again):
    answer, service.numbers_pages = service.search, numbered

    def limited(asked):
        return Reply(502) if asked.get("token") and asked["limit"] > 50 else answer(asked)

    service.search = limited
    assert found_days(tmp_path) == 250
    assert sum(first == 0 for first, _ in pages(web)) == 1 + again


def test_a_list_that_is_cut_off_is_noticed_in_smaller_pages(service, tmp_path):
    service.longest_page, service.links_on = 50, False
    assert found_days(tmp_path) == 250


def test_a_token_is_waited_for(service, tmp_path):
    found_days(tmp_path)  # by which its host is known to be well
    service.outages["token"] = repeat(GATEWAY_TIMEOUT, 20)
    assert get_access("planetary-computer").read(BLOB, RunLimits(600)) == b"pixels"


def test_past_the_longest_wait_another_source_is_named(service, tmp_path):
    service.outages = dict.fromkeys(service.outages, repeat(GATEWAY_TIMEOUT))
    message = r"HTTP 504.*--max-wait.*--source earth-search"
    with pytest.raises(OutageError, match=message):
        found_days(tmp_path, max_wait=0.3)
    with pytest.raises(OutageError, match=message):
        get_access("planetary-computer").read(BLOB, RunLimits(0.3))


def test_one_bad_file_is_still_to_blame(service):
    answer, access = service.serve, get_access("planetary-computer")
    service.serve = lambda request: GATEWAY_TIMEOUT if "bad" in request.path else answer(request)
    access.read(BLOB, limits := RunLimits(600), is_download=True)
    with pytest.raises(http.HttpError, match=r"bad\.tif: HTTP 504"):
        access.read(BLOB.replace("red", "bad"), limits, is_download=True)


def test_hls_before_2020_is_sent_to_earthdata(service, tmp_path):
    service.items = dated(3, "hls2-l30", name="HLS.L30.T32TPS.{day}")
    job = SMALL | {"sensor": "hls", "start": date(2019, 6, 1)}
    with pytest.raises(InputError, match=r"only from 2020 on.*--source earthdata"):
        search(tmp_path, "planetary-computer", **job | {"end": 2019})
    found = search(tmp_path, "planetary-computer", **job | {"end": 2020})
    assert "--source earthdata" in " ".join(found["warnings"])


def test_a_refused_certificate_gets_advice(service, web, monkeypatch, tmp_path):
    for name in ("REQUESTS_CA_BUNDLE", "AWS_CA_BUNDLE"):
        monkeypatch.delenv(name)
    with pytest.raises(CloudfreeError, match="set REQUESTS_CA_BUNDLE to a PEM file"):
        found_days(tmp_path)
    monkeypatch.setenv("CLOUDFREE_SOURCE_S3_ENDPOINT", "https://s3.test")
    with pytest.raises(CloudfreeError, match="set AWS_CA_BUNDLE to a PEM file"):
        get_access("public").read("s3://bucket/key", RunLimits.outside_a_run())
