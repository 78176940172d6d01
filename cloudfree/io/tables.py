"""CSV files, as spreadsheets save them and so that spreadsheets open them safely."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cloudfree.errors import InputError
from cloudfree.io.text import read_text

# Not a spreadsheet's error such as #N/A or #####, nor an id such as #12: those rows are data.
_COMMENT = re.compile(r"#+\s|#[^\W\d][^!?/]*$|#$")


def column_key(name: str) -> str:
    """Spell a column's name so that ``Class Name`` and ``class_name`` are equal."""
    return re.sub(r"[\W_]+", "", re.sub(r"\s*[(\[].*[)\]]", "", name).casefold())


def _whole_key(name: str) -> str:
    """The same with its brackets and signs, for names that differ in nothing else."""
    return re.sub(r"[\s_]+", "", name.casefold())


def _keys(headings: Sequence[str]) -> list[str]:
    short = list(map(column_key, headings))
    return [
        _whole_key(own) if short.count(key) > 1 else key
        for own, key in zip(headings, short, strict=True)
    ]


@dataclass(frozen=True)
class Row:
    """One line of a table, by ``column_key``."""

    path: Path
    line: int
    cells: dict[str, str]
    #: By key, each heading as it was typed.
    headings: Mapping[str, str]

    def column(self, name: str) -> str | None:
        """The key of the column that a name stands for."""
        return next(
            (key for key in (_whole_key(name), column_key(name)) if key and key in self.cells), None
        )

    def fault(self, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {problem}.")

    def number(self, column: str) -> float:
        """A coordinate or the like, with a decimal point or a decimal comma."""
        text = self.cells[column].replace("\u2212", "-").removeprefix("'").rstrip("°")
        if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text):
            raise self.fault(f"{column} is {text!r}, which is not a plain number such as -12.04")
        return float(text.replace(",", "."))

    def count(self, column: str) -> float:
        """A size, where ``200,000`` must not be taken for 200."""
        text = re.sub(r"[\s'\u2019]", "", self.cells[column])
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
            raise self.fault(
                f"{column} is {text!r}, which reads two ways. Leave out thousands separators"
            )
        if grouped := re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+", text):
            text = text.replace(grouped[1], "")
        return replace(self, cells={column: text}).number(column)


def read_table(path: Path, needed: Sequence[Collection[str]]) -> list[Row]:
    """The rows under the first line that has, for each entry of ``needed``, one of its names.

    Title rows above it, empty rows and a repeated header are passed over.
    """
    text = read_text(path, "table").replace("\u00a0", " ")
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
        for at, (_, cells) in enumerate(lines[:50]):
            if all(set(_keys(cells)) & set(names) for names in needed):
                return _rows(path, cells, [each for each in lines[at + 1 :] if each[1] != cells])
    wanted = "; ".join(" or ".join(list(names)[:3]) for names in needed)
    raise InputError(f"{path} has no header row with these columns: {wanted}. Add or rename them.")


def _rows(path: Path, headings: list[str], lines: list[tuple[int, list[str]]]) -> list[Row]:
    keys = _keys(headings)
    typed = dict(zip(keys, headings, strict=True))
    if twice := [key for key in keys if key and keys.count(key) > 1]:
        raise InputError(f"{path} has two columns called {twice[0]}. Rename one.")
    rows = []
    for line, cells in lines:
        if not any(cells) or _COMMENT.match(cells[0]):
            continue
        row = Row(path, line, dict(zip(keys, cells + [""] * len(keys), strict=False)), typed)
        if any(cells[len(keys) :]):
            raise row.fault(
                f"it has {len(cells)} cells under {len(keys)} headings. Quote any cell with a comma"
            )
        rows.append(row)
    return rows


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    dangerous = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return (
        f"'{value}"
        if dangerous or (isinstance(value, str) and value.startswith(("\t", "\r")))
        else value
    )


def write_table(rows: Iterable[Mapping[str, Any]]) -> bytes:
    """CSV in UTF-8, with the mark that makes Excel read it so."""
    rows, buffer = list(rows), io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_inert, rows[0] if rows else ()))
    writer.writerows(map(_inert, row.values()) for row in rows)
    return buffer.getvalue().encode("utf-8-sig")
