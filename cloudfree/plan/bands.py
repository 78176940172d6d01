"""Which bands the output has, and which must be read to make it."""

from collections.abc import Collection, Sequence

from cloudfree.errors import InputError, unknown_name
from cloudfree.jobs.composite import Job
from cloudfree.rules import Rule
from cloudfree.sensors import Sensor
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.scene import Scene

DEFAULT_BANDS = ("red", "green", "blue", "nir")
#: As ``--bands``: what classifiers learn from by default, which for most sensors is every band.
FEATURES = "features"


def satellite_hint(sensor: Sensor, scenes: Sequence[Scene]) -> str:
    """What to do about numbered bands that were left out because their satellite is not known."""
    if not sensor.platform_bands or all(scene.platform for scene in scenes):
        return ""
    choices = "HLSL30 or HLSS30" if sensor.name == "hls" else "landsat-8 or the like"
    return f" Band numbers differ between satellites, so give --sensor {choices}."


def output_bands(
    job: Job, sensor: Sensor, scenes: Sequence[Scene], available: Collection[str]
) -> list[str]:
    """Common names, in the job's order. By default, those of the usual four that exist."""
    present = [band.name for band in sensor.bands if band.name in available]
    if not present:
        raise InputError(
            f"No band of these {sensor.name} scenes is known, only "
            f"{', '.join(available)}.{satellite_hint(sensor, scenes)}"
        )
    keyword = ",".join(job.bands).lower()
    if keyword == FEATURES and sensor.features and set(sensor.features) <= set(present):
        stand_ins = sensor.stand_ins({scene.platform for scene in scenes})
        return [stand_ins.get(name, name) for name in sensor.features]
    if keyword in ("all", FEATURES):
        return [
            name
            for name in present
            if 2 * sum(name in each.assets for each in scenes) > len(scenes)
        ]
    if not job.bands:
        return [name for name in DEFAULT_BANDS if name in available] or present
    bands = []
    for name in job.bands:
        meanings = {sensor.layer(name, scene.platform) for scene in scenes}
        if len(meanings) > 1:
            raise InputError(
                f"--bands: {name} is not the same band on all of these satellites. Use a common "
                f"name: {', '.join(present)}."
            )
        band = meanings.pop()
        if band is None or sensor.quality_layer(band):
            raise unknown_name(f"{sensor.name} band", name, dict.fromkeys([*present, *INDICES]))
        if band not in available and band not in INDICES:
            raise InputError(
                f"--bands: no scene has {name}. They have {', '.join(present)}."
                + satellite_hint(sensor, scenes)
            )
        if band in bands:
            raise InputError(f"--bands names {band} twice. Give each band once.")
        bands.append(band)
    return bands


def bands_to_read(
    job: Job, bands: Sequence[str], rules: Sequence[Rule], available: Collection[str]
) -> tuple[list[str], int]:
    """The bands behind the output, then any others that are needed; and how many the first are."""
    wanted = {
        f"--bands {name}": (name,) if name in available else INDICES[name].bands for name in bands
    }
    spectral = len({band for needs in wanted.values() for band in needs})
    wanted |= {f"--rule {rule.name}": rule.needs for rule in rules}
    if job.water:
        wanted["--water"] = ("swir22",)
    if job.fill == "least-cloudy" and "blue" in available:
        wanted["--fill"] = ("blue",)
    for option, needs in wanted.items():
        if missing := [band for band in needs if band not in available]:
            raise InputError(
                f"{option} needs {', '.join(missing)}, and the scenes have only "
                f"{', '.join(available)}."
            )
    return list(dict.fromkeys(band for needs in wanted.values() for band in needs)), spectral
