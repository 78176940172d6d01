import numpy as np
import pytest

from tests.support import scenes
from tests.support.results import reduced


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    catalog, reds = scenes.write_series(tmp_path_factory.mktemp("served"), shape=(256, 256))
    return {"source": str(catalog), "mask": "scl"}, reduced(np.nanmedian, reds)
