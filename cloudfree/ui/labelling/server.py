"""The labelling page's server. It answers on loopback, and only under the address that it gives."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request

from cloudfree.errors import InputError
from cloudfree.io.locations import is_url
from cloudfree.jobs.training import Labelling
from cloudfree.models.codebook.quantising import spreads
from cloudfree.service.guard import Guard, new_key
from cloudfree.service.pages import PageServer, app_of, get, page_file, post
from cloudfree.ui.labelling.image import read_pass_image
from cloudfree.ui.labelling.journal import CLASSES, Change, Journal

_PAGES = files("cloudfree.ui.labelling")
_MOST_BYTES = 2**20


class LabelServer(NamedTuple):
    """Serves one pass's journal."""

    url: str
    journal: Journal


def _scene(journal: Journal) -> dict[str, Any]:
    """What the page needs once. The vectors are at equal variance, as the slider measures."""
    image, vectors = journal.image, journal.clusters.vectors
    return {
        "id": image.fingerprint,
        "title": image.title,
        "file": str(journal.raster),
        "height": image.plan.window.shape[0],
        "width": image.plan.window.shape[1],
        "bands": image.plan.bands,
        "picture": image.picture,
        "classes": [dict(zip(("code", "name", "colour"), each, strict=True)) for each in CLASSES],
        "vectors": (vectors / spreads(vectors)).round(4).tolist(),
        "sizes": journal.sizes.tolist(),
    }


def _app(journal: Journal) -> Starlette:
    def band(request: Request) -> bytes:
        if (number := request.path_params["number"]) >= len(journal.image.values):
            raise HTTPException(404, "There is no such band.")
        return journal.image.stretched(number).tobytes()

    def changing(action: Callable[[bytes], object]) -> Callable[[Request, bytes], Any]:
        def answer(request: Request, body: bytes) -> dict[str, Any]:
            # The numbers of clusters mean nothing for another scene.
            if request.headers.get("X-Scene") != journal.image.fingerprint:
                raise HTTPException(409, "The server has another scene now. Reload the page.")
            action(body)
            return journal.state()

        return answer

    def change(body: bytes) -> None:
        journal.apply(Change.model_validate_json(body))

    return app_of(
        [
            get("/", lambda _: page_file(_PAGES, "page.html")),
            get("/scene", lambda _: _scene(journal)),
            get("/labels", lambda _: journal.state()),
            get("/index", lambda _: journal.clusters.index.astype("<u2").tobytes()),
            get("/band/{number:int}", band),
            post("/change", changing(change), _MOST_BYTES),
            post("/undo", changing(lambda _: journal.undo()), _MOST_BYTES),
            get("/{name}", lambda request: page_file(_PAGES, request.path_params["name"])),
        ]
    )


@contextmanager
def label_server(job: Labelling) -> Iterator[LabelServer]:
    """Read and quantise the pass, and serve it until the block ends."""
    if is_url(job.out):
        raise InputError(f"--out {job.out}: labels are saved at every click. Give a local folder.")
    guard = Guard(key=new_key())
    with PageServer(guard.host, job.port) as server:
        image, folder = read_pass_image(job), Path(job.out)
        lock = FileLock(folder / f".{image.stem}.lock", blocking=False)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{image.title} is already open for labelling. Use that page."
            ) from None
        except OSError as error:
            raise InputError(f"--out {folder}: {error.strerror}. Give another folder.") from None
        try:
            journal = Journal(image, folder)
            with server.serving(_app(journal), guard):
                yield LabelServer(guard.address(server.url), journal)
        finally:
            lock.release()
