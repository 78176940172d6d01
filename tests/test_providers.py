"""Searching and credentials: on a real STAC API, and on a server that replays recorded replies."""

import base64
import json
import sys
import threading
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cloudfree
from cloudfree.errors import CloudfreeError, InputError
from cloudfree.remote import access, files
from tests import scenes
from tests.results import reduced
from tests.scenes import flat, recorded
from tests.web import Reply

ALPS = {"bbox": (7, 45, 11, 48), "start": "2020-03-01", "end": "2020-03-10"}


def search(tmp_path, source, **options):
    return cloudfree.search(source=source, store=tmp_path / "store", **options)


def landing(web):
    links = [
        {
            "rel": "search",
            "href": f"{web.url}/search",
            "type": "application/geo+json",
            "method": "POST",
        }
    ]
    return {
        "type": "Catalog",
        "stac_version": "1.0.0",
        "id": "api",
        "description": "api",
        "links": links,
    }


def pose_as(web, monkeypatch, provider, items, otherwise=lambda request: None):
    """Answer as a provider whose every search finds these items."""
    monkeypatch.setenv(f"CLOUDFREE_{provider.upper().replace('-', '_')}_URL", web.url)

    def answer(request):
        if request.path == "/":
            return Reply(body=landing(web))
        if request.path == "/search":
            return Reply(body={"type": "FeatureCollection", "features": items, "links": []})
        return otherwise(request)

    web.intercept = answer


def around(item, reach=0.001):
    lon, lat = scenes.inner_point(item)
    day = (item["properties"].get("datetime") or item["properties"]["start_datetime"])[:10]
    return {"bbox": (lon - reach, lat - reach, lon + reach, lat + reach), "start": day, "end": day}


def hosted(web, item, layers, prefix, **options):
    """The item with small real files, which ``prefix`` + id + name reaches."""
    item = scenes.with_pixels(web.root / "container", item, layers, **options)
    for key, asset in item["assets"].items():
        asset["href"] = f"{prefix}/{item['id']}/{key}.tif"
    return item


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


def test_a_search_lists_passes_and_the_download_and_reads_no_pixel(replay, tmp_path):
    found = search(tmp_path, "earth-search", **ALPS)
    assert [(each["date"], len(each["scenes"])) for each in found["passes"]] == [
        ("2020-03-02", 8),
        ("2020-03-05", 8),
    ]
    assert all(0 <= each["cloud_cover"] <= 100 for each in found["passes"])
    assert 1e9 < found["download_bytes"] < 2e10
    assert {request.path for request in replay.log} == {"/", "/search"}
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
    monkeypatch.setattr("cloudfree.remote.http.TIMEOUT", (1, 0.2 if fault == "silence" else 30))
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


def test_24_planetary_computer_tokens_are_renewed_and_never_shown(
    run, web, data, monkeypatch, tmp_path, caplog
):
    monkeypatch.setenv("HTTP_PROXY", web.url)
    monkeypatch.setattr(
        "planetary_computer.settings.Settings.get",
        lambda: type("S", (), {"sas_url": f"{web.url}/sas", "subscription_key": "my-subscription"}),
    )
    red = scenes.noise(0, (256, 256), low=1200)
    blobs = "http://account.blob.core.windows.net/container"
    item = hosted(
        web,
        recorded(data, "T53NKG_20250312T041213"),
        {"B04": red, "SCL": flat(4, red.shape)},
        blobs,
    )
    uses, lock = {}, threading.Lock()

    def azure(request):
        with lock:
            if request.path == "/sas/account/container":
                uses[token := f"sig=secret{len(uses)}"] = 0
                return Reply(
                    body={
                        "token": token,
                        "msft:expiry": (datetime.now(UTC) + timedelta(hours=1)).isoformat(),
                    }
                )
            uses[request.query] += 1
            return Reply(403) if uses[request.query] > 5 else None

    pose_as(web, monkeypatch, "planetary-computer", [item], azure)
    result = run("planetary-computer", bands="red", mask="scl", strict=True, **around(item, 0.03))
    assert_array_equal(result.image[0][result.count > 0], red.ravel() - 1000)
    assert len(uses) > 3
    assert {
        request.path for request in web.log if "Ocp-Apim-Subscription-Key" in request.headers
    } == {"/sas/account/container"}
    written = [path.read_bytes() for path in tmp_path.glob("[so]*/**/*") if path.is_file()]
    assert not any(b"sig=secret" in each for each in [*written, caplog.text.encode()])


def upload(s3_server, web, bucket):
    s3_server.files.makedirs(bucket, exist_ok=True)
    s3_server.files.put(f"{web.root}/container/", f"{bucket}/", recursive=True)


def set_source_keys(monkeypatch, prefix, endpoint):
    for name, value in (
        ("ACCESS_KEY", "store-key"),
        ("SECRET_KEY", "store-secret"),
        ("ENDPOINT", endpoint),
    ):
        monkeypatch.setenv(f"{prefix}_S3_{name}", value)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "only-for-the-store")


def test_29_requester_pays_needs_consent_and_keys_and_dead_links_are_mended(
    run, web, data, s3_server, monkeypatch
):
    item = hosted(
        web, recorded(data, "S2B_27VWK_20240206_0_L1C"), {"red": flat(1500)}, "s3://sentinel-s2-l2a"
    )
    pose_as(web, monkeypatch, "earth-search", [item])
    upload(s3_server, web, "sentinel-s2-l1c")
    job = {"sensor": "sentinel2-l1c", "bands": "red", "mask": "none", **around(item)}
    with pytest.raises(InputError, match="--requester-pays"):
        run("earth-search", **job)
    with pytest.raises(InputError, match="Set EARTH_SEARCH_S3_ACCESS_KEY"):
        run("earth-search", requester_pays=True, **job)
    set_source_keys(monkeypatch, "EARTH_SEARCH", s3_server.url)
    result = run("earth-search", requester_pays=True, **job)
    assert result.values() == {(500,)}
    assert "pointed at the L1C bucket" in result["warnings"][0]


def test_cdse_reads_jpeg_2000_with_its_own_keys(run, web, data, s3_server, monkeypatch, tmp_path):
    red = scenes.noise(0, (256, 256), low=1200)
    jpeg = {
        "driver": "JP2OpenJPEG",
        "reversible": True,
        "quality": 100,
        "blockxsize": 128,
        "blockysize": 128,
        "codec": "JP2",
    }
    item = hosted(
        web,
        recorded(data, "T32VKR_20241107T123948"),
        {"B04_10m": red, "SCL_20m": flat(4, red.shape, "uint8")},
        "s3://eodata",
        **jpeg,
    )
    pose_as(web, monkeypatch, "cdse", [item])
    job = {"bands": "red", "mask": "scl", **around(item, 0.05)}
    with pytest.raises(InputError, match="CDSE_S3_ACCESS_KEY"):
        run("cdse", **job)
    assert "CDSE_S3_ACCESS_KEY" in search(tmp_path, "cdse", **job)["warnings"][0]
    upload(s3_server, web, "eodata")
    set_source_keys(monkeypatch, "CDSE", s3_server.url)
    result = run("cdse", **job)
    assert_array_equal(result.image[0][result.count > 0], red.ravel() - 1000)


def test_cdse_is_never_given_more_than_four_connections(run, web, data, monkeypatch):
    names = [f"B0{number}_20m" for number in range(2, 8)]
    item = hosted(
        web,
        recorded(data, "T32VKR_20241107T123948"),
        dict.fromkeys(names, flat(1500)),
        "s3://container",
    )
    active, peak = [], []

    def slowly(request):
        active.append(request)
        peak.append(len(active))
        time.sleep(0.1)
        active.pop()

    pose_as(web, monkeypatch, "cdse", [item], slowly)
    set_source_keys(monkeypatch, "CDSE", web.url)
    run("cdse", bands="B2,B3,B4,B5,B6,B7", mask="none", **around(item))
    assert max(peak) == 4


@pytest.fixture
def earthdata(web, data, monkeypatch):
    """A real MOD09GA granule behind NASA's redirects, on hosts that the loopback server poses as."""
    pytest.importorskip("pyhdf")
    (granule,) = (data / "modis/mod09ga-hdf4-antarctic").glob("*.hdf")
    (web.root / granule.name).symlink_to(granule)
    monkeypatch.setenv("HTTP_PROXY", web.url)
    monkeypatch.setenv("CLOUDFREE_HOME", str(web.root.parent / "home"))
    monkeypatch.setattr(access.Earthdata, "scheme", "http")
    monkeypatch.setattr(files, "DOWNLOAD_STEP", 500_000)
    files.forget_heads()
    href = f"http://data.lpdaac.earthdatacloud.nasa.gov/{granule.name}"
    item = {
        "type": "Feature",
        "id": granule.stem,
        "collection": "MOD09GA_061",
        "geometry": None,
        "properties": {"datetime": "2008-10-22T00:00:00Z"},
        "assets": {"2015181011753": {"href": href}},
    }

    def nasa(request):
        given = request.headers.get("Authorization")
        if request.host == "cdn.example":
            return web.fault(request)
        if given in ("Bearer my-token", "Basic " + base64.b64encode(b"me:my-password").decode()):
            return Reply(307, headers={"Location": f"http://cdn.example{request.path}"})
        login = Reply(302, headers={"Location": f"http://urs.earthdata.nasa.gov{request.path}"})
        return Reply(401) if request.host.startswith("urs.") else login

    web.fault = lambda request: None
    pose_as(web, monkeypatch, "earthdata", [item], nasa)
    return {
        "sensor": "mod09ga",
        "bbox": (-179.99, -80.4, -172, -80),
        "start": "2008-10-22",
        "end": "2008-10-22",
        "mask": "none",
    }


@pytest.mark.parametrize(
    ("login", "host"),
    [
        ({"TOKEN": "my-token"}, "data.lpdaac.earthdatacloud.nasa.gov"),
        ({"USERNAME": "me", "PASSWORD": "my-password"}, "urs.earthdata.nasa.gov"),
    ],
)
def test_30_earthdata_logs_in_at_its_own_hosts_and_resumes(
    run, web, earthdata, monkeypatch, login, host
):
    with pytest.raises(InputError, match="EARTHDATA_TOKEN"):
        run("earthdata", **earthdata)
    assert web.fetched() == []
    for name, value in login.items():
        monkeypatch.setenv(f"EARTHDATA_{name}", value)
    web.fault = lambda request: Reply(404) if request.range[0] >= 1_000_000 else None
    with pytest.raises(CloudfreeError, match="404"):
        run("earthdata", **earthdata)
    assert {request.host for request in web.log if "Authorization" in request.headers} == {host}
    web.log.clear()
    web.fault = lambda request: None
    result = run("earthdata", **earthdata)
    assert result.count.sum() > 10_000
    assert (
        min(request.range[0] for request in web.fetched() if request.range[1] > 40_000) == 1_000_000
    )


def test_30_without_the_extra_the_message_names_it(run, web, earthdata, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyhdf.SD", None)
    with pytest.raises(InputError, match=r"pip install '.\[modis\]'"):
        run("earthdata", **earthdata)
    assert web.fetched() == []


def test_hls_reads_each_satellites_own_band_numbers(run, web, data, monkeypatch):
    monkeypatch.setenv("EARTHDATA_TOKEN", "my-token")
    landsat = recorded(data, "G1994512890-LPCLOUD") | {"id": "HLS.L30.T01GEL.2021001T213113.v2.0"}
    sentinel = landsat | {
        "id": "HLS.S30.T01GEL.2021001T220000.v2.0",
        "assets": {key: {} for key in ("B04", "B05", "B8A", "Fmask")},
    }
    common = {"B04": flat(500, dtype="int16"), "Fmask": flat(64, dtype="uint8")}
    items = [
        hosted(
            web,
            item,
            common | {key: flat(value, dtype="int16") for key, value in own.items()},
            f"{web.url}/container",
            crs="EPSG:32601",
            pixel=30,
        )
        for item, own in ((landsat, {"B05": 3000}), (sentinel, {"B05": 900, "B8A": 3200}))
    ]
    pose_as(web, monkeypatch, "earthdata", items)
    result = run("earthdata", sensor="hls", bands="red,nir", mask="qa", **around(landsat))
    assert (result.values(), result.count.max()) == ({(500, 3100)}, 2)
    assert not any("Authorization" in request.headers for request in web.log)


def test_a_remote_catalogue_does_not_get_the_stores_keys(run, web, monkeypatch):
    item = scenes.write_item(web.root / "bucket", "2021-06-01", {"red": flat(500)})
    item["assets"]["red"]["href"] = f"s3://bucket/{item['id']}/red.tif"
    scenes.save_item(web.root, item)
    monkeypatch.setenv("CLOUDFREE_SOURCE_S3_ENDPOINT", web.url)
    assert run(f"{web.url}/{item['id']}/item.json", mask="none").values() == {(500,)}
    assert not any("Authorization" in request.headers for request in web.log)


def test_a_source_token_is_kept_out_of_the_job(run, web, monkeypatch, tmp_path):
    scenes.write_series(web.root)
    web.intercept = lambda request: None if request.query == "token=hush" else Reply(403)
    with pytest.raises(InputError, match="CLOUDFREE_SOURCE_QUERY") as caught:
        run(f"{web.url}/catalog.json?token=hush")
    assert "hush" not in str(caught.value)
    monkeypatch.setenv("CLOUDFREE_SOURCE_QUERY", f"{web.url}?token=hush")
    assert run(f"{web.url}/catalog.json", mask="scl", strict=True).count.min() == 5
    assert not any(
        b"hush" in path.read_bytes() for path in tmp_path.glob("[so]*/**/*") if path.is_file()
    )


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
