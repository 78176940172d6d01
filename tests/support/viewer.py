"""The viewer of an output folder, on a loopback port."""

import io
import math
from contextlib import contextmanager

import numpy as np
import requests
from PIL import Image
from pyproj import Transformer

from cloudfree.service.guard import Guard
from cloudfree.service.pages import PageServer
from cloudfree.ui.viewer.app import output_app


def lonlat(file, row, col):
    return Transformer.from_crs(file.crs, 4326, always_xy=True).transform(*file.xy(row, col))


class Viewer:
    def __init__(self, url):
        self.url = url

    def get(self, path, **query):
        return requests.get(f"{self.url}/{path}", query)

    def json(self, path, **query):
        reply = self.get(path, **query)
        assert reply.ok, reply.text
        return reply.json()

    def at(self, file, row, col, path, **query):
        """As a click on a pixel of an open raster."""
        lon, lat = lonlat(file, row, col)
        return self.json(path, lon=lon, lat=lat, **query)

    def tile(self, lon, lat, zoom, **query):
        """The RGBA tile round a place, and its pixels' longitudes and latitudes, by the textbook."""
        is_polar, count = abs(lat) > 85, 2**zoom
        across, span = (lon + 180) % 360 / 360, 2 * count if is_polar else count
        down = 0.5 - (lat / 180 if is_polar else math.asinh(math.tan(math.radians(lat))) / math.tau)
        x, y, centres = int(across * span), int(down * count), (np.arange(256) + 0.5) / 256
        reply = self.get(f"tiles/{zoom}/{x}/{y}.png", **query)
        assert reply.ok, reply.text
        ups = 0.5 - (y + centres) / count
        lats = 180 * ups if is_polar else np.degrees(np.arctan(np.sinh(math.tau * ups)))
        places = np.meshgrid((x + centres) / span * 360 - 180, lats)
        return np.array(Image.open(io.BytesIO(reply.content))), *places


@contextmanager
def viewing(out, base_map=None):
    with (
        PageServer("127.0.0.1", 0) as server,
        server.serving(output_app(str(out), base_map), Guard()),
    ):
        yield Viewer(server.url)
