"""The pages of docs/reference, made from the code. ``make format`` writes them.

They are committed, so that links to them also work on a git host. A test holds them current.
"""

from docs.tools.reference import commands, indices, python, sensors, summary

_NOTICE = "<!-- Made from the code by `make format`. Do not edit. -->"


def pages() -> dict[str, str]:
    """Each page's text, by its file's name."""
    parts = {
        "commands.md": commands.page(),
        "sensors.md": sensors.page(),
        "indices.md": indices.page(),
        "summary.md": summary.page(),
        "python.md": python.page(),
    }
    return {name: "\n\n".join([*own, _NOTICE]) + "\n" for name, own in parts.items()}
