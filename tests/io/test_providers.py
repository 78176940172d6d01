"""Reading each provider's files, and keeping each credential to its own hosts."""

import base64
import sys
import threading
import time
from datetime import UTC, datetime, timedelta

import pytest
from numpy.testing import assert_array_equal

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io import providers
from cloudfree.rasters import remote_files
from tests.support import scenes
from tests.support.providers import around, hosted, pose_as, search
from tests.support.scenes import flat, recorded
from tests.support.web import Reply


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
    active, peak, full = [], [], threading.Event()

    def slowly(request):
        active.append(request)
        peak.append(len(active))
        if len(active) == 4:
            full.set()
        full.wait(2)  # on a busy machine the fourth may be slow to come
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
    monkeypatch.setattr(providers.Earthdata, "scheme", "http")
    monkeypatch.setattr(remote_files, "DOWNLOAD_STEP", 500_000)
    remote_files.forget_heads()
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
