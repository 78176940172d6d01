"""Recording what a release stores: ``python -m tests.releases.recording VERSION COMMIT``.

The release is taken from git, and runs ``program.py`` on generated scenes. The scenes and all that
the program leaves are packed into ``stored/VERSION.tar.xz``.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from tests.releases import program
from tests.support import scenes
from tests.support.servers import REPOSITORY
from tests.support.web import WebServer

STORED = Path(__file__).parent / "stored"
#: The reflectance x 10000 of a field and of a forest.
_GROUND = {"blue": (600, 250), "green": (900, 450), "red": (1000, 300), "nir": (2400, 3200)}


def _patches(seed, size):
    """float (64, 64), smooth, with a mean of 0 and a deviation of 1."""
    values = gaussian_filter(np.random.default_rng(seed).normal(size=(64, 64)), size)
    return (values - values.mean()) / values.std()


def write_scenes(folder):
    """A summer of fields and forest, under clouds with soft edges, and their shadows."""
    forest = _patches(0, 3) > 0
    for number in range(1, 13):
        cloud = np.clip(_patches(number, 6) - number % 3 * 0.6, 0, 1)
        shadow = np.roll(cloud, (-8, -6), (0, 1)) * (1 - cloud)
        layers = {}
        for band, (field, trees) in _GROUND.items():
            ground = np.where(forest, trees, field) + 10 * number + 40 * _patches(99 + number, 2)
            seen = ground * (1 - 0.6 * shadow) * (1 - cloud) + 6000 * cloud
            layers[band] = (seen // 20 * 20).astype("uint16")
        scl = np.select([cloud > 0.2, shadow > 0.4, forest], [9, 3, 4], 5).astype("uint8")
        day = date(2018, 5, 4) + timedelta(10 * (number - 1))
        sun = {"view:sun_azimuth": 150, "view:sun_elevation": 60}
        scenes.write_item(folder, str(day), layers | {"scl": scl[::2, ::2]}, properties=sun)
    scenes.write_catalog(folder)
    for path in folder.rglob("*"):  # the server's ETags come from these times
        os.utime(path, (0, 0))


def run_program(folder, *kinds, **env):
    """In a folder that has the ``scenes``, whose address a proxy on loopback answers for."""
    with WebServer(folder / "scenes") as web:
        own = {
            "CLOUDFREE_HOME": str(folder / "home"),
            "HTTP_PROXY": web.url,
            "NO_PROXY": "127.0.0.1",
        }
        command = [sys.executable, "-P", program.__file__, folder, *kinds]
        subprocess.run(command, env=os.environ | own | env, check=True)


def _anonymous(member):
    return None if member.name.endswith(".log") else member.replace(uname="", gname="", deep=False)


def main(version, commit):
    with tempfile.TemporaryDirectory() as work:
        code, user = Path(work, "code"), Path(work, "user")
        code.mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=REPOSITORY)
        subprocess.run(["tar", "-x", "-C", code], input=archive, check=True)
        write_scenes(user / "scenes")
        run_program(user, PYTHONPATH=str(code), PREFECT_HOME=f"{work}/prefect")
        with tarfile.open(STORED / f"{version}.tar.xz", "w:xz", preset=9) as packed:
            packed.add(user, ".", filter=_anonymous)


if __name__ == "__main__":
    main(*sys.argv[1:])
