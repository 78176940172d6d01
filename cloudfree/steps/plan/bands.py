"""Which bands the output has, and which must be read to make it."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

from cloudfree.errors import InputError, unknown_name
from cloudfree.jobs.composite import Job
from cloudfree.methods.rules import Rule
from cloudfree.sensors import Sensor
from cloudfree.sensors.awesome import awesome_index
from cloudfree.sensors.formulas import Formula, Term, parse_formula
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.scene import Scene
from cloudfree.sensors.units import STEPS

TRUE_COLOUR = ("red", "green", "blue")
DEFAULT_BANDS = (*TRUE_COLOUR, "nir")
#: As ``--bands``: what classifiers learn from by default, which for most sensors is every band.
FEATURES = "features"


def satellite_hint(sensor: Sensor, scenes: Sequence[Scene]) -> str:
    """What to do about numbered bands that were left out because their satellite is not known."""
    if not sensor.platform_bands or all(scene.platform for scene in scenes):
        return ""
    choices = "HLSL30 or HLSS30" if sensor.name == "hls" else "landsat-8 or the like"
    return f" Band numbers differ between satellites, so give --sensor {choices}."


def output_bands(
    job: Job, sensor: Sensor, scenes: Sequence[Scene], available: Collection[str], notes: list[str]
) -> dict[str, Term | None]:
    """Common names in the job's order, each with its term if it is a formula."""
    names = _listed_bands(job, sensor, scenes, available)
    if names is not None:
        return dict.fromkeys(names)
    bands: dict[str, Term | None] = {}
    for text in job.bands:
        name, term = _named_band(text, sensor, scenes, available, notes)
        if name in bands:
            raise InputError(f"--bands names {name} twice. Give each band once.")
        bands[name] = term
    return bands


def _present(sensor: Sensor, available: Collection[str]) -> list[str]:
    return [band.name for band in sensor.bands if band.name in available]


def _listed_bands(
    job: Job, sensor: Sensor, scenes: Sequence[Scene], available: Collection[str]
) -> list[str] | None:
    """For a keyword its bands, and by default those of the usual four that exist."""
    present = _present(sensor, available)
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
    return None


def _band(sensor: Sensor, scenes: Sequence[Scene], available: Collection[str], name: str) -> str:
    """The common name of a band that the scenes have, or of one of our own indices."""
    present = _present(sensor, available)
    meanings = {sensor.layer(name, platform) for platform in {scene.platform for scene in scenes}}
    if len(meanings) > 1:
        raise InputError(
            f"--bands: {name} is not the same band on all of these satellites. Use a common "
            f"name: {', '.join(present)}."
        )
    band = meanings.pop()
    if band is None or sensor.quality_layer(band):
        # No index is hinted at, since those whose names are alike measure other things.
        raise InputError(
            f"{unknown_name(f'{sensor.name} band', name, present)} --bands also takes "
            f"{', '.join(INDICES)}, the Awesome Spectral Indices, and NAME=FORMULA."
        )
    if band not in available and band not in INDICES:
        raise InputError(
            f"--bands: no scene has {name}. They have {', '.join(present)}."
            + satellite_hint(sensor, scenes)
        )
    return band


def _formula(name: str, text: str, meaning: Callable[[str], str | float]) -> Term:
    try:
        return parse_formula(text, meaning)
    except ValueError as error:
        raise InputError(f"--bands: the formula of {name} will not do: {error}.") from None


def _named_band(
    text: str, sensor: Sensor, scenes: Sequence[Scene], available: Collection[str], notes: list[str]
) -> tuple[str, Term | None]:
    band, platforms = partial(_band, sensor, scenes, available), {s.platform for s in scenes}
    name, is_formula, formula = (part.strip() for part in text.partition("="))
    is_layer = any(sensor.layer(name, platform) for platform in platforms)
    if is_formula:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
            raise InputError(
                f"--bands: {name[:60]!r} cannot name a formula. Begin with a letter, and use at "
                "most 40 letters, digits and underscores."
            )
        if is_layer or name in STEPS:
            raise InputError(
                f"--bands: {name} already has a meaning. Give the formula another name, such as "
                f"my_{name}."
            )
        return name, _formula(name, formula, band)
    if re.search(r"[+*/()^]", name):
        raise InputError(f"--bands: a formula needs a name, as in 'mine={name[:200]}'.")
    if is_layer or not (index := awesome_index(name, sensor.name, platforms)):
        return band(name), None
    notes += index.notes
    # A band that the scenes lack is named later, together with the index that needs it.
    meanings = {
        key: sensor.layer(each) or each if isinstance(each, str) else each
        for key, each in index.meanings.items()
    }
    return index.name, _formula(name, index.formula, meanings.__getitem__)


def bands_to_read(
    job: Job, bands: Mapping[str, Term | None], rules: Sequence[Rule], available: Collection[str]
) -> tuple[list[str], int]:
    """The bands behind the output, then any others that are needed; and how many the first are."""

    def behind(name: str, term: Term | None = None) -> tuple[str, ...]:
        if term is not None:
            return tuple(dict.fromkeys(b for each in Formula(term).names for b in behind(each)))
        return INDICES[name].bands if name in INDICES and name not in available else (name,)

    if job.visual and not set(TRUE_COLOUR) <= bands.keys():
        raise InputError(
            f"--visual needs red, green and blue, and the output has {', '.join(bands)}. Add them "
            "to --bands."
        )
    wanted = {f"--bands {name}": behind(name, term) for name, term in bands.items()}
    spectral = len({band for needs in wanted.values() for band in needs})
    wanted |= {f"--rule {rule.name}": rule.takes.bands for rule in rules}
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
