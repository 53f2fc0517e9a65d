"""What the two writers of lines share: compiled code takes the many events, and Python the few of other shapes."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Bytes, Ints, Record, Records, Word, Words
from recipe_common.jit import compiled, signed
from recipe_decoder.engine.event_batch import EventBatch
from recipe_decoder.engine.event_buffer import Post
from recipe_decoder.engine.naming import NO_SWITCHES, Namer, Switches
from recipe_decoder.engine.tunnel_numbers import Tunnel
from recipe_decoder.outputs.writing import Texts, new_clock, text, texts_of
from recipe_ebpf.wire import PORTS_WORD, TUNNEL_SHIFT
from recipe_events.flows import Event
from recipe_events.traffic import Traffic

_LINE_BYTES, _ID_BYTES = 1280, 24  # At most, without its paths.
_TIMES_NAMED = 5  # A hop can stand in the path, its names, the unknown switches and two unknown links.


class Page(NamedTuple):
    """All that writing a batch takes, beside its records."""

    out: Bytes
    blocks: Records
    fragments: int
    radix: Word
    switches: Switches
    names: Texts
    clock: Words
    tunnel_numbers: Ints
    tunnels: Texts  # For each of those numbers.


@compiled
def tunnel(page: Page, at: int, record: Record) -> int:
    number = signed(record.key[PORTS_WORD] >> np.uint64(TUNNEL_SHIFT))
    if not number:
        return at
    low, high = 0, len(page.tunnel_numbers) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if page.tunnel_numbers[middle] < number else (low, middle)
    return text(page.out, at, page.tunnels, low)


@lru_cache(maxsize=8)
def _spelled(namer: Namer | None, spell: Callable[[str], str]) -> tuple[Texts, int]:
    names = texts_of(map(spell, namer.in_order) if namer else ())
    return names, int(names.lengths.max(initial=0))


def write_lines(
    batch: EventBatch,
    write_many: Callable[[Page, Records], int],
    write_one: Callable[[Event | Traffic], str],
    spell: Callable[[str], str],
    spell_tunnel: Callable[[Tunnel], str],
) -> bytes:
    """`spell` quotes a switch's name."""
    is_multipath = batch.records["event"] == Post.MULTIPATH
    ordinary = replace(batch, records=batch.records[~is_multipath]) if is_multipath.any() else batch
    names, longest = _spelled(batch.namer, spell)
    hop_bytes = (_ID_BYTES + longest) * (_TIMES_NAMED if batch.namer else 1)
    out = np.empty(_LINE_BYTES * len(ordinary.records) + hop_bytes * len(batch.blocks), np.uint8)
    switches = batch.namer.switches if batch.namer else NO_SWITCHES
    tunnels = np.fromiter(batch.tunnels, np.int64), texts_of(map(spell_tunnel, batch.tunnels.values()))
    page = Page(
        out, batch.blocks, batch.code.fragments, np.uint64(batch.code.radix), switches, names, new_clock(), *tunnels
    )
    written = write_many(page, ordinary.records)
    assert written <= len(out), "the room for a line is too small"
    lines = out[:written].tobytes()

    def encoded(event: Event | Traffic) -> bytes:
        return f"{write_one(event)}\n".encode(errors="backslashreplace")

    if ordinary is not batch:
        both = (line + b"\n" for line in lines.split(b"\n")), map(encoded, batch.of_type(Post.MULTIPATH).events)
        lines = b"".join(next(both[which]) for which in is_multipath.tolist())
    return lines + b"".join(map(encoded, batch.named_traffic()))
