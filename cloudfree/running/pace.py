"""How many chunks a run has under way, and how many of them share a task."""

from dataclasses import dataclass

from cloudfree.machine.resources import cores
from cloudfree.masks.base import MOST_BATCH
from cloudfree.plan.sizing import USUAL_CHUNK
from cloudfree.plan.space import SQUARE, space_for
from cloudfree.running.batches import periods_a_task
from cloudfree.running.cluster import Cluster
from cloudfree.running.disk import chunks_that_fit
from cloudfree.steps import Workspace
from cloudfree.store.allowance import current_allowance

_DOWNLOADS_AHEAD = 3  # chunks that fetch while others compute
_MOST_IN_FLIGHT = 256  # however large the cluster, to spare the Prefect server
#: Sending a task to a cluster takes 0.4 s, as long as making several chunks of up to this side.
_SMALL, _SMALL_BATCH = 128, 64


@dataclass(frozen=True)
class Pace:
    """It follows from the cores, the memory and the store's limit, and changes no pixel."""

    #: The chunks that compute at once, and those that are under way.
    workers: int
    in_flight: int
    #: What one task takes: so many tiles, or a batch of so many chunks from so many periods.
    tiles_a_task: int
    chunks_a_batch: int
    periods_a_batch: int
    #: Whether whole batches are composited at once, and not one chunk in each task.
    in_batches: bool
    #: A quick mask keeps Python busy, and so one core at most. This many first chunks are masked
    #: alone, so that another core can composite them meanwhile.
    lead: int
    #: For how many chunks each one in flight may fetch likely blocks.
    ahead: int
    #: The store cannot hold the masks' overviews beside a chunk's blocks.
    masks_first: bool


def pace_of(workspace: Workspace, cluster: Cluster | None) -> Pace:
    """For the run that this thread works for."""
    plan, masking, is_remote = workspace.plan, workspace.masking, workspace.passes.is_remote
    workers = (
        min(cluster.threads, _MOST_IN_FLIGHT) if cluster else min(cores(), plan.chunks_at_once)
    )
    in_flight, allowance = workers + _DOWNLOADS_AHEAD * is_remote, current_allowance()
    fitting = chunks_that_fit(space_for(plan), allowance) if allowance else in_flight
    in_flight = max(int(min(in_flight, fitting)), 1)

    windows, periods = len(workspace.tiling.chunk_windows), periods_a_task(plan)
    tiles = chunks = min((mask.batch for mask in masking.classifiers), default=MOST_BATCH)
    in_batches = not plan.job.fits_through_time
    if periods > 1 and fitting >= periods * windows * in_flight:
        tiles = chunks = periods * windows
    else:
        are_many = windows >= 2 * _SMALL_BATCH * workers
        in_batches &= bool(cluster) and are_many and plan.chunk <= _SMALL
        periods, chunks = 1, _SMALL_BATCH if in_batches else chunks

    # Half of the store's room is left for the blocks that are really asked for.
    ahead = max(int(min(fitting / (2 * in_flight), MOST_BATCH)), 0)
    return Pace(
        workers=workers,
        in_flight=in_flight,
        tiles_a_task=tiles,
        chunks_a_batch=chunks,
        periods_a_batch=periods,
        in_batches=in_batches,
        lead=int(masking.is_quick and not in_batches and plan.chunk >= USUAL_CHUNK),
        ahead=ahead if is_remote and not cluster else 0,
        masks_first=fitting < 1 and max(plan.window.shape) <= SQUARE,
    )
