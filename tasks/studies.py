"""The tasks of the assessments that need labels."""

from typing import Any

from prefect.artifacts import create_image_artifact, create_markdown_artifact, create_table_artifact

from cloudfree.assessjob import Assessment
from cloudfree.folder import Folder
from cloudfree.models.studies import areas, masks
from cloudfree.models.studies.landcover import Study
from cloudfree.report.findings import Findings, cell
from cloudfree.report.summary import publish_findings
from cloudfree.tasks.assess import MOST_PICTURES, MOST_ROWS, plain
from cloudfree.tasks.run import Run
from cloudfree.tasks.step import step


def _shown(findings: Findings, job: Assessment) -> dict[str, Any]:
    summary = publish_findings(findings, job.kind, job)
    create_markdown_artifact(
        f"{plain(findings.headline)}\n\nReport: {plain(summary['report'])}", key="summary"
    )
    for table in findings.tables[:MOST_PICTURES]:
        rows = [{key: cell(value) for key, value in row.items()} for row in table.rows[:MOST_ROWS]]
        create_table_artifact(
            rows, key=table.name.replace("_", "-"), description=plain(table.title)
        )
    for figure in findings.figures[:MOST_PICTURES]:
        create_image_artifact(figure.drawn(512).uri, key="map", description=plain(figure.caption))
    return summary


@step("assess", "compare masks")
def compare_masks(run: Run, job: Assessment) -> dict[str, Any]:
    """Score the masks, and map where they disagree."""
    return _shown(masks.compare_masks(run.space, job), job)


@step("sample", "sample land cover")
def sample_land_cover(job: Assessment) -> Study:
    """Read the labels, split them by block, and draw the samples that all products share."""
    Folder(job.out, "output folder").check_writable()
    return Study(job)


@step("fit", lambda parameters: f"fit {parameters['kind']} on product {parameters['product'] + 1}")
def fit_land_cover(study: Study, product: int, kind: str) -> Any:
    """Train one classifier on one product, score it, and write its map."""
    return study.trial(product, kind)


@step("assess", "compare products")
def report_land_cover(study: Study, trials: list[Any]) -> dict[str, Any]:
    """Tabulate the trials, and test the differences between products."""
    return _shown(study.findings(trials), study.job)


@step("assess", "{job.kind}")
def estimate_areas(job: Assessment) -> dict[str, Any]:
    """Estimate areas and accuracy, or draw the sample for that."""
    return _shown(areas.design(job) if job.design else areas.estimate(job), job)
