"""The README's job on each provider's stand-in.

``CLOUDFREE_TEST_PASSES=37`` runs the whole summer, with 12 passes of history on either side.
"""

import os
import time
from collections import Counter, defaultdict
from itertools import pairwise

import numpy as np
import pytest
import rasterio
import shapely

from cloudfree.errors import InputError
from tests.support.providers import search
from tests.support.stand_ins import files
from tests.support.stand_ins.archives import COLLECTIONS, make_items, pass_times
from tests.support.stand_ins.services import SERVICES, Window
from tests.support.web import Reply

PASSES = int(os.environ.get("CLOUDFREE_TEST_PASSES", 4))
README = {"bbox": files.BBOX, "start": "2024-06", "end": "2024-08"}
SMALL = README | {"bbox": (11.3, 46.5, 11.31, 46.51), "bands": "red", "mask": "none"}
CREDENTIALS = {
    "CDSE_S3_ACCESS_KEY": "my-key",
    "CDSE_S3_SECRET_KEY": "my-secret",
    "EARTH_SEARCH_S3_ACCESS_KEY": "my-key",
    "EARTH_SEARCH_S3_SECRET_KEY": "my-secret",
    "EARTHDATA_USERNAME": "me",
    "EARTHDATA_PASSWORD": "my-password",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("archive")


@pytest.fixture
def stand_in(web, data, folder, monkeypatch):
    def start(provider, ending, times=None):
        items, paths = [], {}
        for each in (each for each in COLLECTIONS[provider] if ending in each.name.lower()):
            own = make_items(data, folder, each, times or pass_times(4))
            items, paths = items + own[0], paths | own[1]
        for name, value in CREDENTIALS.items():
            monkeypatch.setenv(name, value)
        return SERVICES[provider](web, monkeypatch, items, paths)

    return start


def check_pixels(result, bands, within=0):
    with rasterio.open(result.product["image"]) as image:
        rows, cols = np.nonzero(result.count)
        x, y = image.transform @ (cols + 0.5, rows + 0.5)
    assert len(rows) > 0.9 * result.count.size
    for band, made in zip(bands, result.image, strict=True):
        assert np.abs(made[rows, cols] - files.ground(band, x, y)).max() <= within


def bytes_sent_twice(requests):
    """Of JPEG 2000 files, whose searches may overlap their tiles. A file's head does not count."""
    by_file = defaultdict(list)
    for each in (each for each in requests if each.range[0] and each.path.endswith(".jp2")):
        by_file[each.path].append((each.range[0], each.range[0] + each.sent))
    pairs = (pair for spans in by_file.values() for pair in pairwise(sorted(spans)))
    return sum(max(first[1] - second[0], 0) for first, second in pairs)


@pytest.mark.parametrize(
    ("provider", "ending", "sensor"),
    [
        ("planetary-computer", "l2a", "sentinel2-l2a"),
        ("planetary-computer", "hls", "hls"),
        ("earth-search", "l2a", "sentinel2-l2a"),
        ("earth-search", "l1c", "sentinel2-l1c"),
        ("earth-search", "landsat", "landsat-l2"),
        ("cdse", "l2a", "sentinel2-l2a"),
        ("earthdata", "hls", "hls"),
    ],
)
@pytest.mark.extended
def test_the_readmes_job(run, web, stand_in, provider, ending, sensor):
    times = pass_times(PASSES, history=12 * (PASSES == 37))
    service = stand_in(provider, ending, times)
    result = run(provider, sensor=sensor, requester_pays=True, strict=True, **README)
    check_pixels(result, ("red", "green", "blue", "nir"), within=sensor == "landsat-l2")
    served = [each for each in web.log if each.status == 206]
    print(provider, sensor, len(web.log), "requests;", result["download_bytes"], "bytes")
    assert result["scenes"]["found"] == PASSES
    assert len({each.path.rpartition("/")[2].rsplit(".", 2)[0] for each in served}) == len(times)
    assert not any("sentinel-cogs" in each.host for each in web.log)
    assert max(Counter((each.path, each.range) for each in served).values()) == 1
    assert bytes_sent_twice(served) <= 12 * len(served)  # a JPEG 2000 tile's own first bytes
    assert result["download_bytes"] == sum(each.sent for each in served)
    assert not any(each.status in (401, 403, 429) for each in web.log)
    if provider == "cdse":
        assert len(web.log) < 4000 / (37 + 24) * len(times)
    if provider == "earthdata":
        assert service.logins == 1
        assert sum(each.status == 303 for each in web.log) == len({each.path for each in served})


def test_a_wrong_password_costs_one_login(run, stand_in, monkeypatch, tmp_path):
    service = stand_in("earthdata", "hls")
    monkeypatch.setenv("EARTHDATA_PASSWORD", "a-slip")
    for logins, attempt in enumerate((run, lambda *job, **more: search(tmp_path, *job, **more)), 1):
        with pytest.raises(InputError, match="EARTHDATA_USERNAME and EARTHDATA_PASSWORD") as caught:
            attempt("earthdata", sensor="hls", **README)
        assert service.logins == logins
        assert "a-slip" not in str(caught.value)
    monkeypatch.setenv("EARTHDATA_TOKEN", "an-old-token")
    with pytest.raises(InputError, match="refused EARTHDATA_TOKEN"):
        run("earthdata", sensor="hls", **README)


def test_the_link_to_a_licence_is_given_whole(run, stand_in):
    from cloudfree.io.locations import redact

    service = stand_in("earthdata", "hls")
    service.has_accepted = False
    with pytest.raises(InputError) as caught:
        run("earthdata", sensor="hls", **SMALL)
    assert service.licence in redact(caught.value)
    service.has_accepted = True
    assert run("earthdata", sensor="hls", strict=True, **SMALL).count.max() == 4


def test_a_signed_address_that_has_run_out_is_asked_for_again(run, web, stand_in, monkeypatch):
    stand_in("earthdata", "hls")
    monkeypatch.setenv("EARTHDATA_TOKEN", "my-token")
    serve, used = web.intercept, set()

    def once(request):
        is_spent = "cloudfront" in request.host and request.query in used
        used.add(request.query)
        return Reply(403) if is_spent else serve(request)

    web.intercept = once
    check_pixels(run("earthdata", sensor="hls", strict=True, **SMALL | {"rule": "min"}), ["red"])
    assert any(each.status == 403 for each in web.log)


@pytest.mark.parametrize(
    ("provider", "ending", "prefix"),
    [("cdse", "l2a", "CDSE"), ("earth-search", "l1c", "EARTH_SEARCH")],
)
def test_wrong_s3_keys_are_named_and_sent_once(
    run, web, stand_in, monkeypatch, provider, ending, prefix
):
    stand_in(provider, ending)
    monkeypatch.setenv(f"{prefix}_S3_ACCESS_KEY", "a-slip")
    with pytest.raises(InputError, match=f"Check {prefix}_S3_ACCESS_KEY"):
        run(provider, sensor=f"sentinel2-{ending}", requester_pays=True, **SMALL)
    assert sum(each.status == 403 for each in web.log) == 1


def test_requests_keep_to_a_quota_and_outlast_a_stricter_one(
    run, web, stand_in, monkeypatch, tmp_path
):
    from cloudfree.io.hosts import Quota
    from cloudfree.io.providers import Copernicus
    from cloudfree.rasters.remote_files import forget_heads

    service, job = stand_in("cdse", "l2a"), SMALL | {"rule": "min", "strict": True}
    monkeypatch.setattr(Copernicus, "quota", Quota(4, 5, 0.5))
    for allowed, is_refused in ((10, False), (2, True)):
        service.quota = Window(allowed, 0.5)
        forget_heads()
        web.log.clear()
        check_pixels(run("cdse", **job, store=tmp_path / f"store{allowed}"), ["red"])
        assert len(web.log) > 10
        assert any(each.status == 429 for each in web.log) == is_refused


def test_a_token_is_renewed_before_it_runs_out(run, web, stand_in, tmp_path):
    service = stand_in("planetary-computer", "hls")
    service.token_seconds = 62  # it is renewed when a minute is left
    run("planetary-computer", sensor="hls", **SMALL)
    service.token_seconds, before = 45 * 60, len(service.tokens)
    time.sleep(2)
    run("planetary-computer", sensor="hls", **SMALL | {"bands": "nir"})
    assert len(service.tokens) == before + 1
    assert not any(each.status == 403 for each in web.log)


def dated(count, collection="sentinel-2-l2a", geometry=None, name="S2A_{day}_L2A"):
    days = np.datetime64("2020-01-01") + np.arange(count)
    place = shapely.geometry.mapping(geometry or shapely.box(11, 46, 12, 47))
    assets = {"red": {"href": "https://account.blob.core.windows.net/container/absent.tif"}}
    return [
        {
            "type": "Feature",
            "id": name.format(day=day),
            "collection": collection,
            "geometry": place,
            "assets": assets,
            "properties": {"datetime": f"{day}T10:00:00Z"},
        }
        for day in days
    ]


@pytest.mark.parametrize("count", [100, 250])
def test_a_search_that_is_cut_off_without_a_word_is_asked_again(web, monkeypatch, tmp_path, count):
    SERVICES["planetary-computer"](web, monkeypatch, dated(count)).links_on = False
    found = search(tmp_path, "planetary-computer", **SMALL | {"start": 2020, "end": 2020})
    assert len(found["passes"]) == count


def test_a_modis_tile_is_found_beyond_the_outline_of_its_corners(web, monkeypatch, tmp_path):
    corners = {
        "h09v04": [(-117.746, 39.734), (-140.795, 49.939), (-124.615, 50.116), (-104.235, 39.862)],
        "h10v04": [(-104.520, 39.756), (-124.885, 49.968), (-109.002, 50.105), (-91.191, 39.855)],
    }
    items = [
        dated(1, "modis-09A1-061", shapely.Polygon(own), f"MOD09A1.A2020001.{tile}.061")[0]
        for tile, own in corners.items()
    ]
    SERVICES["planetary-computer"](web, monkeypatch, items)
    job = {"bbox": (-114, 45.1, -113.8, 45.25), "start": "2020-01", "end": "2020-01"}
    found = search(tmp_path, "planetary-computer", sensor="mod09a1", **SMALL | job)
    assert [each["scenes"] for each in found["passes"]] == [["MOD09A1.A2020001.h09v04.061"]]


def test_coarse_hls_is_the_mean_though_its_overviews_are_not(run, stand_in):
    stand_in("earthdata", "hls")
    result = run("earthdata", sensor="hls", **README, bands="red", mask="qa", resolution=120)
    with rasterio.open(result.product["image"]) as image:
        rows, cols = np.nonzero(result.count)
        quarters = [
            image.transform @ (cols + across, rows + down)
            for across in (0.25, 0.75)
            for down in (0.25, 0.75)
        ]
    means = np.mean([files.ground("red", *each) for each in quarters], axis=0)
    assert np.abs(result.image[0][rows, cols] - means).max() <= 0.5
