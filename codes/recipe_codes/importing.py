"""A user's own XDD sequence or APA, from CSV or JSON."""

import json
from contextlib import suppress
from typing import Any

import numpy as np

from recipe_codes.arrays import Floats
from recipe_codes.code import Code, check_shape
from recipe_codes.cumulative import looks_cumulative, to_apa_sheet
from recipe_codes.design import code_from_xdd
from recipe_codes.limits import MAX_BLOCKS
from recipe_codes.scope import Scope
from recipe_codes.xdd import (
    Apa,
    InfeasibleError,
    apa_from_xdd,
    check_feasible,
    empty_sequence,
    nearest_feasible,
    xdd_from_apa,
)
from recipe_common.errors import RecipeError
from recipe_common.files import FilePath, read_text
from recipe_common.sheets import Row, Sheet, parse_sheet

MAX_FILE_MB = 8
ROUNDING = 1e-4  # Spreadsheets save what they display.
APA_COLUMNS = ["hop", "degree", "add", "skip", "replace"]
XDD_COLUMNS = ["hop", "degree", "probability"]


def import_code(
    path: FilePath,
    *,
    rows: int | None = None,
    fragments: int = 1,
    seed: int = 0,
    scope: Scope | None = None,
    wire: int = 1,
    cumulative: bool = False,
) -> Code:
    """Read a sequence or an APA, check that it is feasible, and sample its AVST.

    With `cumulative`, the file is an APA with a line for each hop, and a pair for each degree: add, and add plus skip.
    """
    check_shape(1, fragments, rows, seed)
    text = read_text(path, MAX_FILE_MB)
    try:
        is_json = text.lstrip().startswith(("{", "["))
        xdd = _sequence(_from_json(text) if is_json else parse_sheet(text, APA_COLUMNS + XDD_COLUMNS), cumulative)
        if (len(xdd) - 1) % fragments:
            raise RecipeError(f"{len(xdd) - 1} blocks do not divide into IDs of {fragments}; add or drop hops")
    except RecipeError as error:
        raise RecipeError(f"{path}: {error}") from None
    return code_from_xdd("custom", xdd, rows, fragments, seed, scope, {}, wire)


def _from_json(text: str) -> Sheet:
    try:
        document: Any = json.loads(text, parse_int=float)
    except (ValueError, RecursionError) as error:
        raise RecipeError(f"this is not valid JSON ({error}); correct it") from None
    try:
        if isinstance(document, dict) and "apa" in document:
            header, table = APA_COLUMNS, [[entry[name] for name in APA_COLUMNS] for entry in document["apa"]]
        else:
            header, table = [], document["xdd"] if isinstance(document, dict) else document
        if not all(type(value) is float and np.isfinite(value) for row in table for value in row):
            raise TypeError
        return Sheet(header, [Row(f"entry {number}", list(row)) for number, row in enumerate(table, 1)])
    except (TypeError, KeyError):
        raise RecipeError(
            'give "xdd", a list of lists of numbers, or "apa", a list of objects with a number for '
            + ", ".join(APA_COLUMNS)
        ) from None


def _sequence(sheet: Sheet, cumulative: bool) -> Floats:
    if not sheet.rows:
        raise RecipeError("there are no rows of numbers; give one XDD a line, separated by commas")
    if cumulative:
        sheet = to_apa_sheet(sheet)
    elif looks_cumulative(sheet):
        raise RecipeError("this looks like an APA in cumulative pairs, add and add plus skip; if so, add --cumulative")
    if set(APA_COLUMNS[:4]) <= set(sheet.header):
        xdd = xdd_from_apa(_apa(sheet))
    else:
        xdd = _long_xdd(sheet) if set(XDD_COLUMNS) <= set(sheet.header) else _wide_xdd(sheet.rows)
        check_feasible(xdd, ROUNDING)
        xdd = xdd_from_apa(apa_from_xdd(xdd))  # Now each hop adds up to 1.
    with suppress(InfeasibleError):
        check_feasible(xdd)
        return xdd
    check_feasible(xdd, 10 * ROUNDING)
    return nearest_feasible(xdd)


def _wide_xdd(rows: list[Row]) -> Floats:
    """Line k holds mu_k(1) to mu_k(k), perhaps after a column that numbers the lines."""
    if len(rows) > MAX_BLOCKS:
        raise RecipeError(
            f"{len(rows)} XDDs are more than the limit of {MAX_BLOCKS}; drop some, or if this is an APA, "
            f"add the header {','.join(APA_COLUMNS)}"
        )
    numbered = all(row.values[:1] == [hop] for hop, row in enumerate(rows, 1)) and any(rows[0].values[1:])
    xdd = empty_sequence(len(rows))
    for hop, row in enumerate(rows, 1):
        values = row.values[numbered:]
        if any(values[hop:]):
            raise RecipeError(
                f"{row.where}: hop {hop} has a probability for a degree above {hop}; give one XDD a line, "
                f"or the header {','.join(APA_COLUMNS)} or {','.join(XDD_COLUMNS)}"
            )
        xdd[hop, 1 : 1 + len(values[:hop])] = values[:hop]
    return xdd


def _entries(sheet: Sheet, columns: list[str], top_degree: int) -> dict[tuple[int, int], Row]:
    """The values of `columns` by hop and degree. A degree goes up to its hop plus `top_degree`."""
    places = [sheet.header.index(name) for name in ("hop", "degree", *columns)]
    entries: dict[tuple[int, int], Row] = {}
    for row in sheet.rows:
        if len(row.values) > len(sheet.header):
            raise RecipeError(f"{row.where} has more cells than the header; use points as decimal marks")
        hop, degree, *values = (row.values[place] if place < len(row.values) else 0 for place in places)
        if hop % 1 or degree % 1 or not (1 <= hop <= MAX_BLOCKS and 0 <= degree <= hop + top_degree):
            raise RecipeError(
                f"{row.where}: there is no hop {hop:g} with degree {degree:g}; hops go from 1 to "
                f"{MAX_BLOCKS}, and degrees from 0 to {'the hop' if top_degree == 0 else 'the hop less one'}"
            )
        if (int(hop), int(degree)) in entries:
            raise RecipeError(f"{row.where}: hop {hop:g}, degree {degree:g} is given twice; remove one")
        entries[int(hop), int(degree)] = Row(row.where, values)
    return entries


def _long_xdd(sheet: Sheet) -> Floats:
    entries = _entries(sheet, ["probability"], top_degree=0)
    xdd = empty_sequence(max(entries)[0])
    for place, row in entries.items():
        xdd[place] = row.values[0]
    return xdd


def _apa(sheet: Sheet) -> Apa:
    entries = _entries(sheet, [name for name in APA_COLUMNS[2:] if name in sheet.header], top_degree=-1)
    side = max(entries)[0] + 1
    apa = Apa(np.zeros((side, side)), np.zeros((side, side)))
    for (hop, degree), (where, values) in entries.items():
        add, skip, replace = (*values, 1 - sum(values))[:3]
        if min(add, skip) < 0 or replace < -3 * ROUNDING or abs(add + skip + replace - 1) > 3 * ROUNDING:
            raise RecipeError(f"{where}: add, skip and replace must be probabilities that add up to 1")
        scale = max(1, add + skip)
        apa.add[hop, degree], apa.skip[hop, degree] = add / scale if degree else 0, skip / scale
    xdd = xdd_from_apa(apa)
    for hop, degree in np.argwhere(xdd[1:-1] > ROUNDING) + np.array([2, 0]):
        if (hop, degree) not in entries:
            raise RecipeError(f"packets reach hop {hop} with degree {degree}, which has no row; add one")
    _check_uniform(apa, xdd)
    return apa


def _check_uniform(apa: Apa, xdd: Floats) -> None:
    """Any APA gives some degree distribution, but only one of them makes equal-sized sets equally likely."""
    for hop in range(2, len(xdd)):
        degree = np.arange(hop)
        skipped = xdd[hop - 1, :hop] * apa.skip[hop, :hop]
        error = abs(skipped - xdd[hop, :hop] * (hop - degree) / hop)
        if error.max() > 10 * ROUNDING:
            raise RecipeError(
                f"not a RECIPE code at hop {hop}, degree {error.argmax()}: XOR sets of that size are not "
                "equally likely; import the XDD sequence instead, from which the APA follows"
            )
