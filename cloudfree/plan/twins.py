"""Giving Sentinel-2 L2A scenes the bands of their L1C twins, for masks that need those."""

from dataclasses import replace

from cloudfree.errors import InputError
from cloudfree.geo.mgrs import tile_in
from cloudfree.masks import TWIN
from cloudfree.sensors import sentinel2
from cloudfree.sensors.scene import Scene, are_together
from cloudfree.sources import Listing, Query, find_scenes


def _is_twin(scene: Scene, other: Scene) -> bool:
    agree = all(
        not a or not b or a == b
        for a, b in ((tile_in(scene.id), tile_in(other.id)), (scene.platform, other.platform))
    )
    return agree and are_together(scene.time, other.time)


def add_twins(query: Query, listing: Listing, l1c_source: str | None) -> None:
    """Add the twins' layers to L2A scenes. A mask that needs them says so if there are none."""
    if listing.scenes[0].sensor != sentinel2.L2A.name:
        return
    for_twins = replace(
        query,
        sources=(l1c_source,) if l1c_source else query.sources,
        sensor=sentinel2.L1C,
        sensor_name=sentinel2.L1C.name,
        collections=(),
        band_order=(),
        conditions=(),
        exclusions=(),
    )
    try:
        others = find_scenes(for_twins).scenes
    except InputError:
        if l1c_source:
            raise
        return
    # The same plain files, read as if they were L1C, are no twins.
    own = {asset.href for scene in listing.scenes for asset in scene.assets.values()}
    others = [
        other for other in others if not own & {asset.href for asset in other.assets.values()}
    ]
    for place, scene in enumerate(listing.scenes):
        twins = [other for other in others if _is_twin(scene, other)]
        if twin := max(twins, key=lambda other: (other.processing, other.id), default=None):
            bands = {TWIN + name: asset for name, asset in twin.assets.items() if name != "qa60"}
            listing.scenes[place] = scene.model_copy(update={"assets": scene.assets | bands})
