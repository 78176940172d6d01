"""The masks and rules of a job, each in a line for a reader who has not seen the manual."""

import re

from cloudfree.jobs.composite import Job, is_model_file
from cloudfree.text.locations import file_name

_MASKS = {
    "auto": "a network that compares each pass with the weeks round it",
    "none": "every observation was kept",
    "qa": "the provider's own quality flags",
    "scl": "the scene classification that comes with Sentinel-2",
    "qa60": "the cloud flags that come with Sentinel-2",
    "qa60-b10": "Sentinel-2's cloud flags and its cirrus band",
    "cldprb": "the cloud probability that comes with Sentinel-2",
    "cloud-score": "a score of brightness and whiteness",
    "temporal": "a test of each pass against the others",
    "s2cloudless": "Sentinel Hub's cloud detector",
    "csmask": "the cloud and shadow network of the German Aerospace Center",
}
_RULES = {
    "median": "the middle value of each pixel's clear observations",
    "mean": "the mean of each pixel's clear observations",
    "min": "the lowest of each pixel's clear observations",
    "max": "the highest of each pixel's clear observations",
    "std": "the standard deviation of each pixel's clear observations",
    "geomedian": "the spectrum that is nearest to all of a pixel's clear observations",
    "greenest": "each pixel's clear observation with the highest NDVI",
    "max-rnb": "each pixel's clear observation with the most near infrared against blue",
    "med-nir": "each pixel's clear observation with the middle near infrared",
    "medoid": "each pixel's clear observation that is nearest to its others",
    "nearest-median": "each pixel's clear observation that is nearest to the median",
    "best-pixel": "each pixel's observation that scores best for date, haze and distance to cloud",
    "first": "each pixel's earliest clear observation",
    "latest": "each pixel's latest clear observation",
    "least-cloudy": "each pixel from the least cloudy pass in which it is clear",
    "smooth": "a curve fitted through each pixel's clear observations",
}
_FILLS = {
    "estimate": "Gaps were estimated from other dates and similar pixels.",
    "nearest": "Gaps were filled from the nearest clear date.",
    "least-cloudy": "Gaps were filled from the least cloudy observation.",
}


def _line(name: str, said: str | None) -> str:
    return f"{name}: {said}." if said else f"{name}."


def mask_lines(job: Job) -> list[str]:
    """How cloud and shadow were found."""
    lines = [_line(file_name(n) if is_model_file(n) else n, _MASKS.get(n)) for n in job.mask]
    needed = {"any": "any", "all": "all", "majority": "most"}[job.combine]
    lines += [f"A pixel was rejected if {needed} of them rejected it."] * (len(job.mask) > 1)
    return lines + [f"The mask was grown by {job.buffer or 0:g} m."] * bool(job.buffer)


def rule_lines(job: Job) -> list[str]:
    """How the clear observations became one image."""
    percentiles = {
        name: f"percentile {name[1:]} of each pixel's clear observations"
        for name in job.rule
        if re.fullmatch(r"p[\d.]+", name)
    }
    lines = [_line(name, (_RULES | percentiles).get(name)) for name in job.rule]
    if job.enough:
        lines.append(f"Only the clearest passes were read, up to {job.enough} for each pixel.")
    if job.one_a_day:
        lines.append("Of a day's clear observations, only the latest was kept.")
    return lines + list(filter(None, [_FILLS.get(job.fill)]))
