"""Tables of numbers, as spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Collection
from itertools import chain, repeat
from typing import NamedTuple

from recipe_codes.errors import RecipeError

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
    """
    last_line = text.strip().rpartition("\n")[2]
    delimiter = next((mark for mark in ";\t|," if mark in last_line), ",")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise RecipeError(f"line {reader.line_num}: {error}; save the file as CSV") from None
    lines = [(line, cells) for line, cells in lines if any(cells) and not _COMMENT.match(cells[0])]
    margin = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in lines), default=0)

    header: list[str] = []
    rows: list[Row] = []
    for line, cells in lines:
        cells = cells[margin:]
        while not cells[-1]:
            cells.pop()
        if len(set(header) & set(columns)) >= 3:
            cells = [
                "" if name and name not in columns else cell
                for cell, name in zip(cells, chain(header, repeat("")), strict=False)
            ]
        numbers = [_number(cell) if cell else 0.0 for cell in cells]
        if None not in numbers:
            rows.append(Row(f"line {line}", [number for number in numbers if number is not None]))
        elif not rows and numbers[0] is None:
            header = [cell.lower() for cell in cells]
        else:
            cell = cells[numbers.index(None)]
            raise RecipeError(f"line {line}: {cell[:40]!r} is not a number; correct it or remove the line")
    return Sheet(header, rows)
