"""Compiling kernels while a job waits."""

import json
import subprocess
import sys

from tests.support.scenes import (
    write_series,
)

_COMPILED_LATE = """
import gc, json, sys
import cloudfree
from numba.core.dispatcher import Dispatcher
from cloudfree.pipeline.warm_up import warm_up_calls

def compiled():
    kernels = [each for each in gc.get_objects() if type(each).__base__ is Dispatcher]
    return {f"{each.__name__} {types}" for each in kernels for types in each.signatures}

job = cloudfree.Job(**json.loads(sys.argv[1]))
for each in warm_up_calls(job):
    each()
before = compiled()
cloudfree.composite(job, track=False)
print(json.dumps([len(before), sorted(compiled() - before)]))
"""


def test_the_warm_up_compiles_all_that_a_usual_run_calls(tmp_path):
    write_series(tmp_path / "in")
    places = {name: str(tmp_path / name) for name in ("store", "out")}
    job = places | {"source": str(tmp_path / "in"), "bands": "red", "buffer": 20}
    printed = subprocess.check_output([sys.executable, "-c", _COMPILED_LATE, json.dumps(job)])
    ahead, late = json.loads(printed)
    assert ahead > 10
    assert late == []
