"""The functions that take a job. Editors read their keywords from commands.pyi."""

from typing import TYPE_CHECKING, Any

from cloudfree.jobs.assessment import Assessment
from cloudfree.jobs.composite import Classifying, Job
from cloudfree.jobs.files import JobLike, build_job
from cloudfree.jobs.selection import Selection
from cloudfree.jobs.training import Training
from cloudfree.ui.api.calling import run
from cloudfree.ui.api.keywords import keywords_of
from cloudfree.ui.api.progress_bar import showing_in_notebook
from cloudfree.ui.api.summary import Summary

if TYPE_CHECKING:
    import xarray


def _summary(command: str, job: Selection, track: bool = False) -> Summary:
    with showing_in_notebook() as listener:
        return Summary.of_run(run(command, job, listener, track))


@keywords_of(Job)
def composite(job: JobLike = None, /, *, track: bool = True, **options: Any) -> Summary:
    """Make a composite, and return the summary that is also saved as ``summary.json``.

    ``job`` is a ``Job``, a mapping or the path of a job file, and the keywords override it:
    ``composite(source="scenes/", bands=["red", "nir"], rule="p40")``. Raises ``InputError`` for a
    wrong job, and ``CloudfreeError`` for a run that failed.
    """
    return _summary("composite", build_job(Job, job, options), track)


@keywords_of(Job)
def search(job: JobLike = None, /, **options: Any) -> Summary:
    """List a job's passes, their cloud cover and the download that they would need."""
    return _summary("composite", build_job(Job, job, options | {"dry_run": True}))


@keywords_of(Job)
def load(job: JobLike = None, /, **options: Any) -> "xarray.Dataset":
    """The masked observations that ``composite`` would reduce, as a lazy Dataset.

    It has one float32 variable a band over (time, y, x), in reflectance, with NaN where a pixel is
    not clear. Pixels are masked and read when they are computed, through the job's store.
    """
    from cloudfree.ui.api.observations import observations

    return observations(build_job(Job, job, options))


@keywords_of(Classifying)
def classify(job: JobLike = None, /, *, track: bool = True, **options: Any) -> Summary:
    """Write one class raster a pass."""
    return _summary("classify", build_job(Classifying, job, options), track)


@keywords_of(Training)
def train(job: JobLike = None, /, *, track: bool = True, **options: Any) -> Summary:
    """Train cloud classifiers, and pick the best."""
    return _summary("train", build_job(Training, job, options), track)


@keywords_of(Assessment)
def assess(job: JobLike = None, /, *, track: bool = True, **options: Any) -> Summary:
    """Score masks, rank methods, test products on land cover, or estimate areas."""
    return _summary("assess", build_job(Assessment, job, options), track)
