"""Tables of numbers, as spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Collection
from itertools import chain, repeat
from typing import NamedTuple

from recipe_common.errors import RecipeError

_COMMENT = re.compile(r"#+ |#$")  # Not "#DIV/0!" or "####", which stand where a number should.


class Row(NamedTuple):
    where: str
    values: list[float]


class Sheet(NamedTuple):
    header: list[str]  # In lower case; empty if the file has none.
    rows: list[Row]


def _number(cell: str) -> float | None:
    """A decimal, a percentage or a fraction."""
    text = cell.replace(",", ".")  # No value here has thousands, so a comma is a decimal mark.
    decimal = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    match = re.fullmatch(rf"({decimal})\s*(?:(%)|/\s*([1-9][0-9]*))?", text)
    if not match:
        return None
    value = float(match[1]) / (100 if match[2] else float(match[3] or 1))
    return value if math.isfinite(value) else None


def parse_sheet(text: str, columns: Collection[str]) -> Sheet:
    """Lines of text before the first row of numbers are titles, and the last of them is the header.

    Under a header that names three or more of `columns`, any other column is a remark and reads as zeros.
    A column without a value is left out, unless the header names it as one of `columns`.
    """
    last_line = text.strip().rpartition("\n")[2]
    delimiter = next((mark for mark in ";\t|," if mark in last_line), ",")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise RecipeError(f"line {reader.line_num}: {error}; save the file as CSV") from None
    lines = [(line, cells) for line, cells in lines if any(cells) and not _COMMENT.match(next(filter(None, cells)))]

    header: list[str] = []
    table: list[tuple[int, list[str]]] = []
    for line, cells in lines:
        if len(set(header) & set(columns)) >= 3:
            names = chain(header, repeat(""))
            cells = ["" if name and name not in columns else cell for cell, name in zip(cells, names, strict=False)]
        texts = [cell for cell in cells if cell and _number(cell) is None]
        if not texts:
            table.append((line, cells))
        elif not table and texts[0] == next(filter(None, cells)):
            header = [cell.lower() for cell in cells]
        else:
            raise RecipeError(f"line {line}: {texts[0][:40]!r} is not a number; correct it or remove the line")
    return _without_empty_columns(header, table, columns)


def _without_empty_columns(header: list[str], table: list[tuple[int, list[str]]], columns: Collection[str]) -> Sheet:
    filled = {place for _, cells in table for place, cell in enumerate(cells) if cell}
    kept = filled | {place for place, name in enumerate(header) if name in columns}

    def narrowed(cells: list[str]) -> list[str]:
        found = [cell for place, cell in enumerate(cells) if place in kept]
        while found and not found[-1]:
            found.pop()
        return found

    rows = (Row(f"line {line}", [_number(cell) or 0.0 for cell in narrowed(cells)]) for line, cells in table)
    return Sheet(narrowed(header), list(rows))
