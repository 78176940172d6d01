"""MODIS swaths: a granule's radiances, geolocation and cloud mask come as three files."""

import glob
import re
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

from cloudfree.errors import ReadError
from cloudfree.rasters.geolocation import footprint
from cloudfree.rasters.hdf4 import open_hdf4
from cloudfree.rasters.local_versions import local_version
from cloudfree.rasters.swath import coordinates
from cloudfree.sensors import modis, platform_in
from cloudfree.sensors.scene import Asset, Scene, Skipped
from cloudfree.sensors.units import SUN, step_of
from cloudfree.sources.base import Listing
from cloudfree.text.locations import file_name

_NAME = re.compile(r"(M[OY]D)(021KM|03|35_L2)(\.A\d{7}\.\d{4})\.(.*)hdf", re.IGNORECASE)
#: The layers of each product. The first that a granule has locates it: MOD03 does so at 1 km.
_LAYERS = {"03": (SUN,), "021KM": (*modis.L1B_NUMBERS, SUN), "35_L2": (modis.MOD35.name, SUN)}


def is_granule(location: str) -> bool:
    """Whether a file has NASA's name for a MOD021KM, MOD03 or MOD35_L2 granule."""
    return bool(_NAME.fullmatch(file_name(location)))


def granule_part(file: Asset, outline: str | None) -> Scene:
    """The scene that one file would make alone. Raises ``ValueError`` for an impossible date."""
    name = _NAME.fullmatch(file_name(file.href))
    assert name is not None
    layers = {
        layer: file.model_copy(
            update={"member": layer, "scale": step_of(layer), "located_by": file}
        )
        for layer in _LAYERS[name[2].upper()]
    }
    return Scene(
        id=name[0][:-4],
        sensor=modis.L1B.name,
        time=datetime.strptime(name[3].upper(), ".A%Y%j.%H%M").replace(tzinfo=UTC),
        platform=platform_in(name[0]),
        assets=layers,
        footprint=outline,
        processing=name[4],
        product=name[0],
    )


def local_part(path: Path) -> Scene | Skipped:
    """Describe one file on disk."""
    try:
        with open_hdf4(path, path.name) as file:
            outline = footprint(*coordinates(file, path.name))
        return granule_part(
            Asset(href=str(path), format="hdf4", version=local_version(path)), outline
        )
    except (ReadError, ValueError) as error:
        return Skipped(id=path.stem, reason=str(error))


def companions(path: Path) -> list[Path]:
    """For a file of radiances, its granule's geolocation and cloud mask in the same folder."""
    name = _NAME.fullmatch(path.name)
    if not name or name[2].upper() != "021KM":
        return []
    patterns = (f"{name[1]}{product}{glob.escape(name[3])}.*hdf" for product in ("03", "35_L2"))
    return sorted(each for pattern in patterns for each in path.parent.glob(pattern))


def join_granules(listing: Listing) -> Listing:
    """Make one scene of each granule's files, taking the newest processing of each."""
    joined = Listing(skipped=listing.skipped)
    granules: dict[tuple[str, datetime], dict[str, Scene]] = defaultdict(dict)
    for scene in sorted(listing.scenes, key=lambda scene: scene.processing):
        if name := _NAME.fullmatch(scene.product):
            granules[scene.platform, scene.time][name[2].upper()] = scene
    joined.scenes = [scene for scene in listing.scenes if not _NAME.fullmatch(scene.product)]
    for _, parts in sorted(granules.items()):
        main = parts.get("021KM") or parts.get("35_L2")
        if main is None:
            reason = "it holds only geolocation, and its granule's other files were not found"
            joined.add(Skipped(id=parts["03"].id, reason=reason, faulty=False))
            continue
        # Every layer is placed by the one file, so that a pixel and its mask cannot part.
        best_first = [parts[product] for product in _LAYERS if product in parts]
        place = {"located_by": best_first[0].assets[SUN].located_by}
        assets = {
            layer: asset.model_copy(update=place)
            for part in reversed(best_first)
            for layer, asset in part.assets.items()
        }
        joined.add(main.model_copy(update={"assets": assets}))
    return joined
