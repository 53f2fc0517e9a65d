"""An APA as the P4 implementation at github.com/IlianaXn/recipe-p4 stores it.

Each hop has a line, and each incoming degree from 0 a pair on it: the chance of Add, and that of Add or Skip.
"""

from recipe_codes.limits import MAX_BLOCKS
from recipe_common.errors import RecipeError
from recipe_common.sheets import Row, Sheet


def looks_cumulative(sheet: Sheet) -> bool:
    """The first hop can only Replace, so its line is all zeros, which no XDD is."""
    first, *later = (row.values for row in sheet.rows)
    return bool(later) and not any(first) and len(later[0]) >= 4 and not any(later[0][4:])


def to_apa_sheet(sheet: Sheet) -> Sheet:
    if len(sheet.rows) > MAX_BLOCKS:
        raise RecipeError(
            f"{len(sheet.rows)} hops are more than the limit of {MAX_BLOCKS}; keep the first {MAX_BLOCKS} lines, "
            "which are a code of their own"
        )
    rows = []
    for hop, (where, values) in enumerate(sheet.rows, 1):
        if len(values) < 2 * hop or any(values[2 * hop :]):
            raise RecipeError(
                f"{where}: hop {hop} needs a pair for each degree from 0 to {hop - 1}, and only zeros after them; "
                "correct it, or leave --cumulative out"
            )
        for degree in range(hop):
            add, add_or_skip = values[2 * degree : 2 * degree + 2]
            if add_or_skip < add:
                raise RecipeError(
                    f"{where}, degree {degree}: the second of a pair is add plus skip; it cannot be the less"
                )
            rows.append(Row(f"{where}, degree {degree}", [hop, degree, add, add_or_skip - add]))
    return Sheet(["hop", "degree", "add", "skip"], rows)
