"""A dropped packet's mark as an equation, which a collector can test without the code."""

from typing import Any

from recipe_codes.avst import REPLACE, SKIP, actions_in_row
from recipe_codes.code import Code
from recipe_events.reports import DroppedFlow, flow_of


def _hops_before(ttl: int) -> int:
    """As first_hop.h has it."""
    return -ttl & 63 if ttl <= 128 else 255 - ttl


def _pick(packet_hash: int, count: int) -> int:
    """As hashing.py has it, which needs numba."""
    return (packet_hash >> 32) * count >> 32


def _xor_set(code: Code, packet_hash: int, hops: int) -> list[int]:
    actions = actions_in_row(code.packed_avst, _pick(packet_hash, code.rows))[: hops * code.fragments].tolist()
    first = max((block for block, action in enumerate(actions) if action == REPLACE), default=0)
    return [block for block, action in enumerate(actions) if block >= first and action != SKIP]


def dropped_flow(code: Code, sample: dict[str, Any], has_lost_ttl: bool) -> DroppedFlow:
    """`sample` is a `struct dropped`. The switch has taken its turn at the mark, but the kernel may not have."""
    flow, hops = flow_of(sample["flow"]), _hops_before(sample["ttl"]) + (not has_lost_ttl)
    if not sample["is_marked"] or not 0 < hops <= code.max_hops:
        return DroppedFlow(**flow, hops=0, codeword=0, point=0, xor_set=[])
    codeword = int.from_bytes(sample["codewords"][2 * (not has_lost_ttl) :][:2], "little")
    if code.family == "rs":
        return DroppedFlow(**flow, hops=hops, codeword=codeword, point=_pick(sample["hash"], code.radix), xor_set=[])
    return DroppedFlow(**flow, hops=hops, codeword=codeword, point=0, xor_set=_xor_set(code, sample["hash"], hops))
