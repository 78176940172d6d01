"""The viewer's routes: for one output folder, or for all of a service's runs."""

import threading
from collections.abc import Callable
from functools import lru_cache
from importlib.resources import files
from typing import Any, NamedTuple, TypeVar
from uuid import UUID

from pydantic import BaseModel, ConfigDict, Field
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Mount

from cloudfree.io.folder import Folder
from cloudfree.io.locations import file_name, folder_of
from cloudfree.outputs.ownership import SUMMARIES
from cloudfree.outputs.pictures import encode
from cloudfree.outputs.report.summary import result_id
from cloudfree.service.pages import app_of, get, page_file, post
from cloudfree.ui.viewer import layers
from cloudfree.ui.viewer.base_map import BaseMap
from cloudfree.ui.viewer.files import download
from cloudfree.ui.viewer.inspector import inspect
from cloudfree.ui.viewer.output import Output
from cloudfree.ui.viewer.passes import passes_of
from cloudfree.ui.viewer.tiles import MOST_ZOOM

Model = TypeVar("Model", bound=BaseModel)

_PAGES = files("cloudfree.ui.viewer.pages")
_LEAFLET = files("js_lib_leaflet") / "static/js_lib_leaflet"
_MOST_JSON_BYTES = 2**20


class _Run(NamedTuple):
    """Its output folder, and the ``result_id`` that it left there if that is known."""

    folder: str
    result: str | None = None


class _Click(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    lon: float
    lat: float = Field(ge=-90, le=90)
    product: int = 0


class _Page(BaseModel):
    offset: int = Field(0, ge=0, le=10**9)


def _asked(request: Request, kind: type[Model]) -> Model:
    return kind.model_validate(dict(request.query_params))


def _static(request: Request) -> Response:
    name = request.path_params["name"]
    return page_file(_LEAFLET if name.startswith("leaflet.") else _PAGES, name)


class _Map:
    """One map's routes. Its addresses are relative, so that it works under any prefix."""

    def __init__(
        self,
        run_of: Callable[[Request], _Run],
        base_map: BaseMap | None,
        can_start: bool = False,
        open_output: Callable[[str], Output] = Output,
    ) -> None:
        self._run_of, self._base_map, self._can_start = run_of, base_map, can_start
        self._outputs, self._lock = lru_cache(maxsize=16)(open_output), threading.Lock()

    def output(self, request: Request) -> Output:
        """That which the page has loaded, unless a later run has written to its folder."""
        folder = self._run_of(request).folder
        with self._lock:
            output = self._outputs(folder)
        if output.is_replaced:
            self._outputs.cache_clear()
            output = self._outputs(folder)
        if request.query_params.get("v", output.version) != output.version:
            raise HTTPException(409, "A later run has written to this folder. Reload the page.")
        return output

    def _page(self, request: Request) -> Response:
        page, tiles = page_file(_PAGES, "map.html"), self._base_map and self._base_map.origin
        page.headers["Content-Security-Policy"] = (
            f"default-src 'self'; img-src 'self' data: {tiles or ''}; frame-ancestors 'none'"
        )
        return page

    def _described(self, request: Request) -> dict[str, Any]:
        output, own = self.output(request), self._run_of(request).result
        return output.described() | {
            "base_map": self._base_map and self._base_map._asdict(),
            "can_start": self._can_start,
            "is_later_result": bool(own) and own != result_id(output.summary),
        }

    def _tile(self, request: Request) -> Response:
        x, y, zoom = (request.path_params[name] for name in "xyz")
        if zoom > MOST_ZOOM or x >= 2 << zoom or y >= 1 << zoom:
            raise HTTPException(404, "There is no such tile.")
        picture = layers.draw(self.output(request), _asked(request, layers.View), x, y, zoom)
        kept = {"Cache-Control": "private, max-age=3600"} if "v" in request.query_params else {}
        return Response(encode(picture), headers=kept, media_type="image/png")

    def _legend(self, request: Request) -> dict[str, Any]:
        return layers.legend(self.output(request), _asked(request, layers.View))

    def _at_pixel(self, answer: Callable[..., dict[str, Any]]) -> Callable[[Request], Any]:
        def at_pixel(request: Request) -> dict[str, Any]:
            output, click = self.output(request), _asked(request, _Click)
            pixel = output.locate(click.lon, click.lat)
            return pixel | answer(output, click.product, pixel["row"], pixel["col"])

        return at_pixel

    def _file(self, request: Request) -> Response:
        return download(Folder(self._run_of(request).folder, "output"), request.path_params["name"])

    def routes(self) -> list[BaseRoute]:
        return [
            get("/", self._page),
            get("/static/{name}", _static),
            get("/output", self._described),
            get("/legend", self._legend),
            get("/tiles/{z:int}/{x:int}/{y:int}.png", self._tile),
            get("/pixel", self._at_pixel(layers.pixel_values)),
            get("/observations", self._at_pixel(inspect)),
            get("/passes", lambda request: passes_of(self.output(request)).listed()),
            get("/files/{name:path}", self._file),
        ]


def output_app(location: str, base_map: BaseMap | None) -> Starlette:
    """The map of one folder. Raises if the folder has no finished run."""
    first = Output(location)
    run = _Run(first.folder.url)
    # The map is the folder's, and a summary that was named may be one of several there.
    ready = [] if file_name(location) in SUMMARIES else [first]

    def open_output(folder: str) -> Output:
        return ready.pop() if ready else Output(folder)

    return app_of(_Map(lambda _: run, base_map, open_output=open_output).routes())


def service_app(base_map: BaseMap | None) -> Starlette:
    """The runs of the Prefect server that is configured when a request comes, each with its map."""
    from cloudfree.service import runs
    from cloudfree.ui.viewer import regions

    @lru_cache(maxsize=1024)
    def find(run: UUID) -> _Run:
        if not (output := runs.output_of_run(run)):
            raise HTTPException(404, "There is no such run, or it has no result yet.")
        return _Run(folder_of(output["report"]), output.get("result"))

    maps = _Map(lambda request: find(request.path_params["run"]), base_map, can_start=True)

    def for_region(action: Callable[[Output, regions.NewRegion], Any]) -> Callable[..., Any]:
        return lambda request, body: action(
            maps.output(request), regions.NewRegion.model_validate_json(body)
        )

    def dropped(request: Request, body: bytes) -> dict[str, Any]:
        return regions.read_dropped(request.query_params.get("name", ""), body)

    def listed(request: Request) -> dict[str, Any]:
        return {"runs": runs.composite_runs(_asked(request, _Page).offset), "page": runs.PAGE}

    starting = [
        post("/region", dropped, regions.MOST_FILE_BYTES),
        post("/estimate", for_region(regions.estimate), _MOST_JSON_BYTES),
        post("/start", for_region(regions.start), _MOST_JSON_BYTES),
    ]
    return app_of(
        [
            get("/", lambda _: page_file(_PAGES, "runs.html")),
            get("/static/{name}", _static),
            get("/runs", listed),
            Mount("/runs/{run:uuid}", app_of([*maps.routes(), *starting])),
        ]
    )
