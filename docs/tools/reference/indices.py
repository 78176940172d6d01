"""The built-in indices' formulas, traced from the functions that compute them."""

import ast
from collections.abc import Callable, Iterator

from cloudfree.sensors.indices import INDICES, NORMALISED
from cloudfree.sensors.units import SCALE
from docs.tools.reference.markup import code, table

_HEAD = """# Index formulas

Give these names to `--bands`, as in `--bands red,ndvi`. The bands in the formulas are reflectance,
under their [common names](sensors.md)."""


def _node(value: "_Term | float") -> ast.expr:
    # The functions take reflectance x SCALE, in which SCALE stands for a reflectance of 1.
    return value.node if isinstance(value, _Term) else ast.Constant(1 if value == SCALE else value)


def _operator(sign: ast.operator, reflected: bool = False) -> Callable[..., "_Term"]:
    def apply(own: "_Term", other: "_Term | float") -> "_Term":
        left, right = (other, own) if reflected else (own, other)
        return _Term(ast.BinOp(_node(left), sign, _node(right)))

    return apply


class _Term:
    """Stands in for a band, and records the arithmetic that is done with it."""

    def __init__(self, node: ast.expr) -> None:
        self.node = node

    __add__, __radd__ = _operator(ast.Add()), _operator(ast.Add(), True)
    __sub__, __rsub__ = _operator(ast.Sub()), _operator(ast.Sub(), True)
    __mul__, __rmul__ = _operator(ast.Mult()), _operator(ast.Mult(), True)
    __truediv__, __rtruediv__ = _operator(ast.Div()), _operator(ast.Div(), True)


def formula(name: str) -> str:
    """As a user would write it for ``--bands``."""
    index = INDICES[name]
    if name in NORMALISED:
        return "({0} - {1}) / ({0} + {1})".format(*index.bands)
    traced: object = index.formula(*(_Term(ast.Name(band)) for band in index.bands))
    assert isinstance(traced, _Term)
    return ast.unparse(traced.node)


def page() -> Iterator[str]:
    """The table, and what holds at the edges of the formulas."""
    yield _HEAD
    yield table(("index", "formula"), ((code([name]), code([formula(name)])) for name in INDICES))
    yield (
        f"In {code(name for name in INDICES if name in NORMALISED)}, a negative reflectance counts "
        "as 0, so that the index\nstays between -1 and 1. In all of them, a division by 0 gives 0."
    )
    yield (
        "For other indices by name, and for formulas of your own, see\n"
        "[Use your own methods](../own-methods.md#add-a-band-from-a-formula)."
    )
