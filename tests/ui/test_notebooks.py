"""The examples, progress, interrupts and completion, in a real Jupyter kernel."""

import os
import time

import nbformat
import pytest
from jupyter_client.manager import start_new_kernel

from cloudfree.ui.cli import demo_scenes
from tests.support.servers import BIN, REPOSITORY

EXAMPLES = sorted((REPOSITORY / "examples").glob("*.ipynb"))

pytestmark = pytest.mark.extended


class Kernel:
    def __init__(self, folder):
        own = {
            name: str(folder / name) for name in ("IPYTHONDIR", "MPLCONFIGDIR", "CLOUDFREE_HOME")
        }
        env = os.environ | own | {"PATH": f"{BIN}:{os.environ['PATH']}"}
        self.manager, self.client = start_new_kernel(120, cwd=folder, env=env)

    def run(self, code, watch=lambda content: None):
        """The reply, and the content of each message that the cell sent."""
        sent = []

        def hear(message):
            sent.append(message["content"])
            watch(message["content"])

        return self.client.execute_interactive(code, timeout=300, output_hook=hear)["content"], sent


def shown(sent, kind):
    return " ".join(each.get("data", {}).get(kind, "") for each in sent)


@pytest.fixture(scope="module")
def kernel(prefect_server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebooks")
    demo_scenes.prepare(folder / "cloudfree-demo")
    own = Kernel(folder)
    yield own
    own.client.stop_channels()
    own.manager.shutdown_kernel(now=True)


def test_there_are_two_examples():
    assert [path.stem for path in EXAMPLES] == ["field_ndvi", "first_composite"]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_and_shows_progress_a_verdict_and_pictures(kernel, path):
    kernel.run("%reset -f")
    sent = []
    for cell in nbformat.read(path, 4).cells:
        if cell.cell_type == "code":
            reply, own = kernel.run(cell.source)
            assert reply["status"] == "ok", "\n".join(reply["traceback"])
            sent += own
    html = shown(sent, "text/html")
    assert all(part in html for part in ("<progress", "Coverage", "data:image/webp"))
    assert shown(sent, "image/png").strip()
    assert [each["text"] for each in sent if each.get("name") == "stderr"] == []


SLOW = """
import time, numpy, cloudfree
def slow(values):
    open("calls", "a").write("x")
    time.sleep(0.3)
    return numpy.nanmax(values, axis=0)
cloudfree.register_rule("slow")(slow)
job = dict(source="cloudfree-demo/scenes", start="2018-06", end="2018-06", mask="scl")
cloudfree.composite(**job, rule="slow", chunk=16, out="stopped")
"""


def test_an_interrupt_stops_the_run_and_the_next_one_works(kernel):
    interrupts = []

    def interrupt(content):
        if "Compositing" in shown([content], "text/plain") and not interrupts:
            interrupts.append(kernel.manager.interrupt_kernel())

    reply, _ = kernel.run(SLOW, interrupt)
    assert reply.get("ename") == "KeyboardInterrupt"
    calls = "import os; os.path.getsize('calls') if os.path.exists('calls') else 0"
    before = int(shown(kernel.run(calls)[1], "text/plain"))
    time.sleep(1)
    assert int(shown(kernel.run(calls)[1], "text/plain")) == before < 49
    after = (
        "import asyncio; await asyncio.sleep(0); cloudfree.composite(**job)['scenes']['used'] > 0"
    )
    assert shown(kernel.run(after)[1], "text/plain").endswith("True ")


def test_names_and_keywords_complete_with_their_help(kernel):
    kernel.run("import cloudfree; cloudfree.composite")
    for typed, expected in (
        ("cloudfree.co", "composite"),
        ("cloudfree.composite(max_cl", "max_cloud="),
    ):
        matches = kernel.client.complete(typed, reply=True, timeout=120)["content"]["matches"]
        assert expected in [each.rpartition(".")[2] for each in matches]
    said = kernel.client.inspect("cloudfree.load", reply=True, timeout=120)["content"]["data"]
    assert "Leave out scenes with more cloud than this" in said["text/plain"]
