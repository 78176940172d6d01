"""Registering functions, by a decorator or by a package's entry point.

A job's name is looked up here and nowhere else, so no job can make anything else be imported.
"""

import re
from collections.abc import Callable, Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal, NamedTuple, TypeVar

from cloudfree.errors import InputError

Kind = Literal["mask", "rule"]
AnyFunction = TypeVar("AnyFunction", bound=Callable[..., Any])

#: In pixels. A tile with its halo must still fit in memory.
MOST_HALO = 256


class Registered(NamedTuple):
    """A function, and the keywords that it was registered with."""

    function: Callable[..., Any]
    settings: Mapping[str, Any]


_registered: dict[Kind, dict[str, Registered]] = {"mask": {}, "rule": {}}


def _spelled(name: str) -> str:
    return name.lower().replace("_", "-")


def _registering(kind: Kind, name: str, **settings: Any) -> Callable[[AnyFunction], AnyFunction]:
    if not isinstance(name, str):
        raise InputError(f'Give the {kind} a name, as in @cloudfree.register_{kind}("mine").')
    # A rule's name begins those of its files.
    if not re.fullmatch(r"[a-z][a-z0-9-]{0,39}", _spelled(name)):
        raise InputError(
            f"{name!r} cannot name a {kind}. Begin with a letter, and use at most 40 letters, "
            "digits and hyphens."
        )

    def register(function: AnyFunction) -> AnyFunction:
        _registered[kind][_spelled(name)] = Registered(function, settings)
        return function

    return register


def register_rule(name: str, *, spread: bool = False) -> Callable[[AnyFunction], AnyFunction]:
    """Decorate a function, so that jobs can give ``rule=name``.

    The function takes float64 (time, band, pixel) reflectance, NaN where it is not clear, and
    returns (band, pixel). It must treat each pixel alone. If it has parameters named ``bands`` or
    ``dates``, they get the bands' names and the passes' datetime64 times. Set ``spread`` if the
    result is no value that a pass could have seen, such as a range, a trend or a day.
    """
    return _registering("rule", name, spread=spread)


def register_mask(name: str, *, halo: int = 0) -> Callable[[AnyFunction], AnyFunction]:
    """Decorate a function, so that jobs can give ``mask=name``.

    Its parameters name the layers that it reads, such as ``blue`` or ``scl``. Each gets (rows,
    columns) of one pass: float64 reflectance with NaN for gaps, or a quality layer's uint16 codes.
    It returns True for cloud, or the codes of a class raster. ``halo`` is how many pixels it looks
    round each pixel.
    """
    if not isinstance(halo, int) or not 0 <= halo <= MOST_HALO:
        raise InputError(f"halo={halo!r} will not do. Give whole pixels, from 0 to {MOST_HALO}.")
    return _registering("mask", name, halo=halo)


def _entry_points(kind: Kind) -> list[tuple[str, EntryPoint]]:
    return [(_spelled(each.name), each) for each in entry_points(group=f"cloudfree.{kind}s")]


def registered_names(kind: Kind, installed: bool = True) -> list[str]:
    """Those of the decorator, and of ``installed`` packages. Nothing is imported to list them."""
    packaged = [name for name, _ in _entry_points(kind)] if installed else []
    return sorted({*_registered[kind], *packaged})


def find_registered(kind: Kind, name: str) -> Registered | None:
    """What the decorator has under this name, or else an installed package."""
    if name in _registered[kind]:
        return _registered[kind][name]
    points = {each.value: each for own, each in _entry_points(kind) if own == name}
    if len(points) > 1:
        raise InputError(f"The {kind} {name} is both {' and '.join(points)}. Uninstall one.")
    for source, point in points.items():
        try:
            function = point.load()
        except Exception as error:
            raise InputError(
                f"The {kind} {name} cannot be loaded from {source} ({type(error).__name__}: "
                f"{error}). Install its package again."
            ) from error
        decorated = (each for each in _registered[kind].values() if each.function is function)
        return next(decorated, Registered(function, {}))
    return None
