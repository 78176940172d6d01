"""Making the loopback server pose as a provider."""

import cloudfree
from tests.support import scenes
from tests.support.web import Reply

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
