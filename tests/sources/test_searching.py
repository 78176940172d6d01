"""Searching: on a real STAC API, and on a server that replays recorded replies."""

import json
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pystac_client import Client

from cloudfree.errors import CloudfreeError, InputError
from tests.support import scenes
from tests.support.providers import ALPS, search
from tests.support.results import reduced
from tests.support.scenes import recorded
from tests.support.web import Reply


@pytest.fixture
def replay(web, data, monkeypatch):
    """Earth Search's recorded three pages. ``replay.fault(request, page)`` may answer instead."""
    monkeypatch.setenv("CLOUDFREE_EARTH_SEARCH_URL", web.url)

    def local(name):
        text = json.dumps(recorded(data, f"earth-search/{name}"))
        return json.loads(
            text.replace("https://earth-search.aws.element84.com/v1", web.url).replace(
                "https://", f"{web.url}/"
            )
        )

    pages = [local(f"search/l2a-page{number}") for number in (1, 2, 3)]
    cursors = [
        None,
        *(
            next(link for link in page["links"] if link["rel"] == "next")["body"]["next"]
            for page in pages[:2]
        ),
    ]

    def answer(request):
        if request.path != "/search":
            return Reply(body=local("landing"))
        number = cursors.index(request.body.get("next"))
        return web.fault(request, number + 1) or Reply(body=pages[number])

    web.fault, web.intercept, web.pages = lambda request, page: None, answer, pages
    return web


def test_a_search_lists_passes_and_the_download_and_needs_no_file(replay, tmp_path):
    found = search(tmp_path, "earth-search", **ALPS)
    assert [(each["date"], len(each["scenes"])) for each in found["passes"]] == [
        ("2020-03-02", 8),
        ("2020-03-05", 8),
    ]
    assert all(0 <= each["cloud_cover"] <= 100 for each in found["passes"])
    assert 1e9 < found["download_bytes"] < 2e10
    assert 0 < len(replay.fetched()) <= 16  # one try for each of the scenes that a search opens
    assert "not opened" in found["checks"][0]["text"]
    assert next(each.body for each in replay.log if each.body)["collections"] == [
        "sentinel-2-c1-l2a",
        "sentinel-2-l2a",
    ]


@pytest.mark.parametrize("fault", ["500 once", "429 once", "cut once", "large pages"])
def test_27_a_search_that_stumbles_gives_the_whole_list(replay, tmp_path, fault):
    failed = []

    def stumble(request, page):
        if fault == "large pages":
            return Reply(502) if page == 1 and request.body["limit"] > 50 else None
        if page == 2 and not failed:
            failed.append(time.monotonic())
            return {
                "5": Reply(500),
                "4": Reply(429, headers={"Retry-After": "1"}),
                "c": Reply(body=replay.pages[1], cut=99),
            }[fault[0]]
        if page == 2 and fault == "429 once":
            failed.append(time.monotonic())
        return None

    replay.fault = stumble
    assert search(tmp_path, "earth-search", **ALPS)["scenes"]["used"] == 16
    assert fault != "429 once" or failed[1] - failed[0] >= 1


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("500", "did not finish.*HTTP 500"),
        ("429", "HTTP 429"),
        ("early end", "matched 16 items but gave only 10"),
        ("loop", "same page twice"),
        ("html", "not STAC"),
        ("silence", "no answer in time"),
    ],
)
def test_27_a_partial_list_is_an_error(replay, tmp_path, monkeypatch, fault, message):
    monkeypatch.setattr("cloudfree.io.http.TIMEOUT", (1, 0.2 if fault == "silence" else 30))
    replies = {
        "500": Reply(500),
        "429": Reply(429),
        "early end": Reply(body=replay.pages[2]),
        "loop": Reply(body=replay.pages[0]),
        "html": Reply(body=b"<html>"),
    }
    replay.fault = lambda request, page: (
        (replies.get(fault) or time.sleep(0.4)) if page == 2 else None
    )
    with pytest.raises(CloudfreeError, match=message):
        search(tmp_path, "earth-search", **ALPS)


def test_a_next_link_cannot_name_a_local_file(replay, tmp_path):
    (tmp_path / "page.json").write_text(json.dumps(replay.pages[1]))
    first = replay.pages[0] | {"links": [{"rel": "next", "href": str(tmp_path / "page.json")}]}
    replay.fault = lambda request, page: Reply(body=first)
    with pytest.raises(CloudfreeError, match="not HTTP"):
        search(tmp_path, "earth-search", **ALPS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs --bbox or --region, and --start and --end"),
        (ALPS | {"sensor": "mod09ga"}, "has no mod09ga.*--source earthdata"),
        ({"bbox": (-20, -35, 50, 35), "start": 2020, "end": 2024}, "over the limit"),
    ],
)
def test_a_hopeless_search_is_refused_before_any_request(replay, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        search(tmp_path, "earth-search", **options)
    assert replay.log == []


def test_a_year_of_zimbabwe_is_within_the_limit(replay, tmp_path):
    with pytest.raises(InputError, match="removed all 16"):
        search(tmp_path, "earth-search", bbox=(25.2, -22.5, 33.1, -15.6), start=2020, end=2020)


def test_a_real_stac_api(run, web, stac_server, tmp_path):
    _, reds = scenes.write_series(web.root)
    items = [json.loads(path.read_text()) for path in sorted(web.root.glob("*/item.json"))]
    for item in items:
        item["assets"] = {
            key: asset | {"href": f"{web.url}/{item['id']}/{key}.tif"}
            for key, asset in item["assets"].items()
        }
    days = np.arange("2019-01-01", "2019-09-08", dtype="datetime64[D]")
    older = [
        items[0]
        | {
            "id": f"S2A_{day}_L2A",
            "properties": items[0]["properties"] | {"datetime": f"{day}T10:00:00Z"},
        }
        for day in days
    ]
    stac_server.load("sentinel-2-l2a", items + older)
    stac_server.load("other", [items[0] | {"id": "elsewhere"}])
    place = {"bbox": (10, 46, 11, 47.5)}
    days = {"start": "2021-06-02", "end": "2021-06-05"}
    chosen = search(tmp_path, stac_server.url, **days, query="datetime>2021-06-03")
    own = Client.open(stac_server.url).search(datetime="2021-06-04/2021-06-05")
    assert [each["date"] for each in chosen["passes"]] == ["2021-06-04", "2021-06-05"]
    assert search(tmp_path, own)["passes"] == chosen["passes"]
    result = run(stac_server.url, start="2021-06-02", end="2021-06-05", bands="red", mask="scl")
    assert_array_equal(result.image[0], reduced(np.nanmedian, reds[1:]))
    assert len(search(tmp_path, stac_server.url, start=2019, end=2019, **place)["passes"]) == 250
    assert len(search(tmp_path, f"{stac_server.url}/collections/other", **place)["passes"]) == 1
    for options, message in (
        (place | {"start": 2030}, "covers the region, but not from --start 2030-01-01"),
        ({"bbox": (179, 0, -179, 1)}, "nothing in --bbox on any date"),
        ({"collection": "absent"}, "absent is empty or does not exist"),
        ({"sensor": "hls"}, "Give --collection; it has: other, sentinel-2-l2a"),
    ):
        with pytest.raises(InputError, match=message):
            search(tmp_path, stac_server.url, **options)
