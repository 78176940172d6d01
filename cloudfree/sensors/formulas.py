"""Formulas: arithmetic on bands. Python's parser reads one, and nothing ever runs it as code."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import NODATA, as_floats, as_steps

MOST_CHARACTERS, MOST_TERMS = 1000, 200
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.absolute,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "tanh": np.tanh,
    "min": np.minimum,
    "max": np.maximum,
}
#: As papers and QGIS write them: the minus sign, the en dash, two signs for times, and the power.
_SPELLINGS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "^": "**"})
_ALLOWED = f"Use bands, numbers, + - * / ^, brackets, and {', '.join(_FUNCTIONS)}"

#: A band's name, a number, or a function with its operands.
Term = str | float | tuple[Any, ...]


def _term(node: ast.expr, meaning: Callable[[str], str | float]) -> Term:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(str(number))  # a whole number of 400 digits is then infinite
        case ast.Name(id=name):
            return meaning(name)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)].__name__, _term(operand, meaning)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)].__name__, _term(left, meaning), _term(right, meaning)
        case ast.Call(func=ast.Name(id=name), args=given, keywords=[]) if (
            name.lower() in _FUNCTIONS
        ):
            function = _FUNCTIONS[name.lower()]
            if len(given) != function.nin:
                raise ValueError(f"{name} takes {('one value', 'two values')[function.nin - 1]}")
            return function.__name__, *(_term(each, meaning) for each in given)
    raise ValueError(f"{ast.unparse(node)!r} is not arithmetic. {_ALLOWED}")


def parse_formula(text: str, meaning: Callable[[str], str | float]) -> Term:
    """``meaning`` gives each name's band or number. Raises ``ValueError`` with the cause."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"it has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}")
    text = " ".join(text.translate(_SPELLINGS).split())
    if odd := re.search(r"[^A-Za-z0-9_ .,+*/()-]", text):
        raise ValueError(f"{odd[0]!r} is not arithmetic. {_ALLOWED}")
    # Counted in the text, since the parser itself gives up on deep nesting.
    if len(re.findall(r"[\w.]+|\*\*|[-+*/(]", text)) > MOST_TERMS:
        raise ValueError(f"it has over {MOST_TERMS} bands, numbers and signs, which is the limit")
    if text.count("(") != text.count(")"):
        raise ValueError("its brackets do not pair up")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval")
    except (SyntaxError, MemoryError):
        raise ValueError(f"it is not whole, or lacks a * between two values. {_ALLOWED}") from None
    term = _term(tree.body, meaning)
    if not Formula(term).names:
        raise ValueError("it names no band")
    return term


_BY_NAME = {each.__name__: each for each in (*_OPERATORS.values(), *_FUNCTIONS.values())}


@lru_cache(maxsize=1024)
def _names(term: Term) -> tuple[str, ...]:
    if isinstance(term, tuple):
        return tuple(dict.fromkeys(name for each in term[1:] for name in _names(each)))
    return (term,) if isinstance(term, str) else ()


def _value(term: Term, given: Mapping[str, np.ndarray]) -> Any:
    if isinstance(term, tuple):
        return _BY_NAME[term[0]](*(_value(each, given) for each in term[1:]))
    return given[term] if isinstance(term, str) else term


def _frozen(term: Any) -> Term:
    return tuple(map(_frozen, term)) if isinstance(term, list | tuple) else term


class Formula:
    """Works on reflectance from 0 to 1, in float64. ``term`` may have been through JSON."""

    def __init__(self, term: Any) -> None:
        self._term = _frozen(term)
        #: The bands and indices that it names.
        self.names = _names(self._term)

    def floats(self, values: np.ndarray, planes: Sequence[str]) -> np.ndarray:
        """float64 (...) from (plane, ...) in steps. NaN where it has no finite value."""

        def plane(name: str) -> np.ndarray:
            own = values[planes.index(name)] if name in planes else INDICES[name].of(values, planes)
            return as_floats(own, name)

        given = {name: plane(name) for name in self.names}
        with np.errstate(all="ignore"):
            result = _value(self._term, given)
        # NaN to the power of 0 is 1, so a gap is not sure to stay one by itself.
        return np.where(np.isfinite(result) & np.isfinite(given[self.names[0]]), result, np.nan)

    def of(self, values: np.ndarray, planes: Sequence[str]) -> np.ndarray:
        """The same as float32 steps."""
        return as_steps(self.floats(values, planes), "")

    def error_of(self, values: np.ndarray, errors: np.ndarray, planes: Sequence[str]) -> np.ndarray:
        """float32 steps: its standard error, if the bands' int16 ``errors`` are independent."""
        own, squared = self.floats(values, planes), np.zeros(values.shape[1:])
        for at in range(len(planes)):
            moved = values.astype(np.float32)
            moved[at] += errors[at]
            with np.errstate(over="ignore"):
                squared += (self.floats(moved, planes) - own) ** 2
        # An error of 0 stands for a pixel that was seen.
        error = as_steps(np.sqrt(squared), "")
        return np.where(error == NODATA, error, np.maximum(error, np.float32(1e-3)))
