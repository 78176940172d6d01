"""What a run shows under Artifacts in the Prefect UI."""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar
from urllib.parse import quote

import httpx
from prefect.artifacts import (
    create_image_artifact,
    create_link_artifact,
    create_markdown_artifact,
    create_progress_artifact,
    create_table_artifact,
    update_progress_artifact,
)

from cloudfree.errors import CloudfreeError
from cloudfree.io.locations import file_name, folder_of
from cloudfree.outputs.findings import Picture, cell
from cloudfree.outputs.pictures import data_uri, from_data_uri, with_legend
from cloudfree.outputs.report.html import percent
from cloudfree.outputs.report.illustrations import product_pictures
from cloudfree.outputs.report.summary import Outcome, result_id
from cloudfree.pipeline.run import Run
from cloudfree.pipeline.study_steps import Published
from cloudfree.tasks.launching import map_of_this_run

#: The key of the artifact by which the viewer finds a run's files.
OUTPUT = "output"
_MOST_PICTURES = 12
_MOST_ROWS = 500
_PICTURE_SIDE = 512

P = ParamSpec("P")
R = TypeVar("R")
Rows = Sequence[Mapping[str, Any]]


def is_servers_fault(error: BaseException | None) -> bool:
    """Whether it means that the server is gone, or that a proxy has answered in its place."""
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.status_code >= 500
    if error is None or isinstance(error, CloudfreeError):
        return False
    return isinstance(error, httpx.TransportError) or is_servers_fault(error.__cause__)


def _if_server_answers(show: Callable[P, R]) -> Callable[P, R | None]:
    """What is only shown in the Prefect UI is not worth failing a job for."""

    @wraps(show)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R | None:
        try:
            return show(*args, **kwargs)
        except Exception as error:
            if not is_servers_fault(error):
                raise
            return None

    return guarded


@_if_server_answers
def start_progress() -> Any:
    """Returns the artifact's id."""
    return create_progress_artifact(0, description="Chunks")


@_if_server_answers
def show_progress(artifact: Any, share: float) -> None:
    """``share`` is that of the stage, from 0 to 1."""
    if artifact:
        update_progress_artifact(artifact, round(100 * share, 1))


def _plain(text: object) -> str:
    """Escape text so that Markdown shows it as it is."""
    return re.sub(r"([\\`*_\[\]<>|!#&~])", r"\\\1", " ".join(str(text).split()))


def _as_text(rows: Rows) -> list[dict[str, str]]:
    return [{key: cell(value) for key, value in row.items()} for row in rows]


def _file(label: str, location: str, page: str | None) -> str:
    path = f"**{label}:** {_plain(location)}"
    return f"{path} ([open]({page}files/{quote(file_name(location))}))" if page else path


def _show_output(report: str, **more: str) -> None:
    create_table_artifact([{"report": report, **more}], key=OUTPUT, description="The output")


def _headlines(summary: Mapping[str, Any], page: str | None) -> str:
    figures, scenes, products = summary["assessment"], summary["scenes"], summary["products"]
    command = f"cloudfree view {shlex.quote(folder_of(summary['report']))}"
    lines = [
        f"**Verdict: {figures['verdict']}**",
        f"**Map:** [see the result]({page})" if page else f"**Map:** {_plain(command)}",
        *map(_plain, figures["advice"]),
        f"**Coverage:** {_plain(percent(figures['coverage']))}",
        *(
            [f"**Not seen, and estimated:** {_plain(percent(figures['estimated']))}"]
            if figures["estimates"]
            else []
        ),
        f"**Clear observations, median:** {figures['clear_count']['median']}",
        f"**Scenes used:** {scenes['used']} of {scenes['found']}",
        *(_file("Image", each["image"], page) for each in products[:_MOST_PICTURES]),
        _file("Report", summary["report"], page),
        *(f"**Warning:** {_plain(warning)}" for warning in summary["warnings"]),
    ]
    return "\n".join(f"- {line}" for line in lines)


def _show_summary(summary: Mapping[str, Any], scenes: Rows) -> None:
    """A composite's links, its headline figures, and what became of each scene."""
    verdict = summary["assessment"]["verdict"]
    _show_output(summary["report"], verdict=verdict, result=result_id(summary))
    if page := map_of_this_run():
        image = quote(file_name(summary["products"][0]["image"]))
        links = {"image": f"files/{image}", "report": "files/report.html", "map": ""}
        for key, path in links.items():
            create_link_artifact(page + path, f"The {key}", key=key, description="A link to it")
    create_markdown_artifact(_headlines(summary, page), key="summary", description="Summary")
    table = [
        {
            "date": row["date"] or "",
            "scene": row["id"],
            "pass clear": percent(row["clear"]),
            "outcome": f"skipped: {row['reason']}" if row["reason"] else "used",
        }
        for row in sorted(scenes, key=lambda row: row["reason"] is None)[:_MOST_ROWS]
    ]
    create_table_artifact(table, key="scenes", description="Each scene, the skipped ones first")


def _show_picture(
    picture: Picture, key: str, about: str, stretch: Mapping[str, Any] | None = None
) -> None:
    """The UI shows an image alone, so its legend is drawn into it."""
    image = with_legend(from_data_uri(picture.uri), _PICTURE_SIDE, picture.legend, stretch)
    uri = data_uri(image, "WEBP" if stretch else "PNG", 2 * _PICTURE_SIDE)
    create_image_artifact(uri, key=key, description=_plain(about))


@_if_server_answers
def show_composite(assessed: tuple[Mapping[str, Any], Rows], run: Run, outcome: Outcome) -> None:
    """Each product's quick-look and maps, and then the summary."""
    for product in outcome.products[:_MOST_PICTURES]:
        for key, picture in product_pictures(run.composites, product, _PICTURE_SIDE).items():
            stretch = product["stretch"].described() if key == "quicklook" else None
            caption = product["rule"] if stretch else picture.caption
            _show_picture(picture, key, f"{caption}, {product['period']}", stretch)
    _show_summary(*assessed)


@_if_server_answers
def show_ranking(ranking: Rows, *given: Any) -> None:
    """The masks and rules that were tried."""
    create_table_artifact(_as_text(ranking), key="ranking", description="Methods, the best first")


@_if_server_answers
def show_classes(summary: Mapping[str, Any], *given: Any) -> None:
    """The share of each class in each pass."""
    table = [
        {"date": each["date"]} | {name: percent(share) for name, share in each["shares"].items()}
        for each in summary["classes"][:_MOST_ROWS]
    ]
    create_table_artifact(table, key="classes", description="The share of each class")


@_if_server_answers
def show_models(summary: Mapping[str, Any], *given: Any) -> None:
    """Each trained model's scores."""
    table = [
        {
            "model": each["kind"] + (" (best)" if each["kind"] == summary["best"] else ""),
            **{
                key.replace("_", " "): round(each[key] or 0, 4)
                for key in ("overall_accuracy", "kappa", "seconds_a_megapixel")
            },
            "measure": each["measure"],
        }
        for each in summary["models"]
    ]
    about = f"Scores, held out by {summary['samples']['split']}"
    create_table_artifact(table, key="models", description=about)


@_if_server_answers
def show_findings(published: Published, *given: Any) -> None:
    """A study's headline, tables and maps."""
    report, findings = published[0]["report"], published[1]
    text = f"{_plain(findings.headline)}\n\n{_file('Report', report, map_of_this_run())}"
    _show_output(report)
    create_markdown_artifact(text, key="summary")
    for table in findings.tables[:_MOST_PICTURES]:
        rows, key = _as_text(table.rows[:_MOST_ROWS]), table.name.replace("_", "-")
        create_table_artifact(rows, key=key, description=_plain(table.title))
    for figure in findings.figures[:_MOST_PICTURES]:
        _show_picture(figure.drawn(_PICTURE_SIDE), "map", figure.caption)
