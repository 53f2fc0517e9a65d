"""A code's tables for other targets, such as a P4 switch."""

import json
from collections.abc import Iterator

from recipe_codes.avst import unpack_avst
from recipe_codes.code import Code
from recipe_codes.importing import APA_COLUMNS, XDD_COLUMNS
from recipe_common.errors import RecipeError

VERSION = 1


def xdd_lists(code: Code) -> list[list[float]]:
    return [code.xdd[k, 1 : k + 1].tolist() for k in range(1, len(code.xdd))]


def _table(code: Code, table: str) -> tuple[list[str], list[list[float]]]:
    hops = range(1, code.blocks + 1)
    if table == "xdd":
        return XDD_COLUMNS, [[i, d, code.xdd[i, d].item()] for i in hops for d in range(i + 1) if code.xdd[i, d]]
    if table == "apa":
        add, skip, replace = (array.tolist() for array in (*code.apa, code.apa.replace))
        entries = [[i, d, add[i][d], skip[i][d], replace[i][d]] for i in hops for d in range(i)]
        return APA_COLUMNS, entries
    return [f"hop{i}" for i in hops], unpack_avst(code.packed_avst, code.rows).T.tolist()


def export_table(code: Code, table: str, as_json: bool) -> Iterator[str]:
    """The lines of the `xdd`, the `apa` or the `avst`, as CSV or JSON."""
    if code.family != "xor":
        raise RecipeError(f"an rs code has no {table.upper()}; `recipe-code show` gives all that defines it")
    header, rows = _table(code, table)
    if not as_json:
        yield ",".join(header)
        yield from (",".join(map(str, row)) for row in rows)
        return
    if table == "xdd" and code.xdd[1:, 0].any():
        raise RecipeError("this code has empty XOR sets, which a JSON XDD cannot hold; export CSV or the APA")
    records = (dict(zip(header, row, strict=True)) for row in rows)
    body = xdd_lists(code) if table == "xdd" else list(records) if table == "apa" else rows
    head = {"format": "recipe-table", "version": VERSION, "fingerprint": code.fingerprint}
    yield json.dumps(head | {"salt": f"{code.salt:#018x}", "fragments": code.fragments, table: body})
