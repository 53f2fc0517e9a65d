"""Events as JSON lines, written by compiled code: `json.dumps` would cost ten times the decoding.

The bytes are those of `json.dumps(event.as_dict())`. Each writer takes a place in `out` and returns the next.
"""

import json

import numpy as np

from recipe_codes.arrays import Bytes, Record, Records, Word, Words
from recipe_codes.decoding.attempt import EVIDENCE
from recipe_codes.jit import compiled, entry_point, signed
from recipe_decoder.engine.outbox import INCOMPLETE, UNKNOWN
from recipe_decoder.events import EVENTS, REASONS
from recipe_decoder.notices import Notices
from recipe_decoder.observation import CARRIERS, PROTOCOL_NAMES

_LINE_BYTES, _BLOCK_BYTES = 400, 8  # At most: a line without its paths, and a block of a path.


def _table(phrases: list[str]) -> Bytes:
    """A row for each phrase, ended by zeros."""
    return np.array(phrases, "S48").view(np.uint8).reshape(len(phrases), -1)


_OPENINGS = _table([f'{{"event": "{event}", "time": "' for event in EVENTS])
_PROTOCOLS = _table([f'", "proto": "{PROTOCOL_NAMES.get(n)}", "sport": ' for n in range(max(PROTOCOL_NAMES) + 1)])
_CARRIERS = _table([f', "carrier": "{carrier}"' for carrier in CARRIERS])
_EVIDENCE = _table([f', "evidence": "{evidence}", "loop": ' for evidence in EVIDENCE])
_REASONS = _table([f', "reason": "{reason}", "ended": ' for reason in REASONS])
_TRUTH = _table(["false", "true"])
_SRC, _DST, _DPORT, _PATH = _table(['Z", "src": "', '", "dst": "', ', "dport": ', ', "path": '])
_PACKETS, _PREVIOUS, _NULL, _COMMA, _END = _table([', "packets": ', ', "previous": ', "null", ", ", "}\n"])


@compiled
def _phrase(out: Bytes, at: int, phrase: Bytes) -> int:
    for byte in phrase:
        if not byte:
            break
        out[at] = byte
        at += 1
    return at


@compiled
def _byte(out: Bytes, at: int, byte: int) -> int:
    out[at] = byte
    return at + 1


@compiled
def _number(out: Bytes, at: int, number: Word, least_digits: int = 1, base: int = 10) -> int:
    value, radix = np.uint64(number), np.uint64(base)
    digits, rest = 1, value // radix
    while rest or digits < least_digits:
        digits, rest = digits + 1, rest // radix
    for place in range(digits - 1, -1, -1):
        digit = signed(value % radix)
        out[at + place] = digit + (ord("0") if digit < 10 else ord("a") - 10)
        value //= radix
    return at + digits


@compiled
def _time(out: Bytes, at: int, time_ns: int) -> int:
    days, seconds = divmod(time_ns // 10**9, 86_400)
    # Count from 1 March of year 0, so that a leap day is the last of its year, and of its century.
    century, quarter_days = divmod(4 * (days + 719_468) + 3, 146_097)
    year, quarter_days = divmod(quarter_days | 3, 1461)
    month, fifth_days = divmod(5 * (quarter_days // 4) + 2, 153)
    for value, digits, separator in (
        (100 * century + year + (month >= 10), 4, ord("-")),
        ((month + 2) % 12 + 1, 2, ord("-")),
        (fifth_days // 5 + 1, 2, ord("T")),
        (seconds // 3600, 2, ord(":")),
        (seconds // 60 % 60, 2, ord(":")),
        (seconds % 60, 2, ord(".")),
    ):
        at = _byte(out, _number(out, at, value, digits), separator)
    return _number(out, at, time_ns // 1000 % 10**6, 6)


@compiled
def _octet(address: Words, place: int) -> int:
    return signed(address[place >> 3]) >> 8 * (place & 7) & 0xFF


@compiled
def _group(address: Words, place: int) -> int:
    return _octet(address, 2 * place) << 8 | _octet(address, 2 * place + 1)


@compiled
def _address(out: Bytes, at: int, address: Words) -> int:
    if not address[0] and signed(address[1]) & 0xFFFFFFFF == 0xFFFF0000:
        for place in range(12, 16):
            at = _byte(out, _number(out, at, _octet(address, place)), ord("."))
        return at - 1
    # RFC 5952: the first of the longest runs of two or more zero groups becomes "::".
    gap_start = gap_end = run = 0
    for place in range(8):
        run = 0 if _group(address, place) else run + 1
        if run > max(1, gap_end - gap_start):
            gap_start, gap_end = place + 1 - run, place + 1
    for place in range(8):
        if place == gap_start and gap_end:
            at = _byte(out, _byte(out, at, ord(":")), ord(":"))
        elif not gap_start <= place < gap_end:
            at = at if place in (0, gap_end) else _byte(out, at, ord(":"))
            at = _number(out, at, _group(address, place), 1, 16)
    return at


@compiled
def _path(out: Bytes, at: int, blocks: Records, fragments: int, radix: Word) -> int:
    at = _byte(out, at, ord("["))
    for first in range(0, len(blocks), fragments):
        switch, known = np.uint64(0), True
        for block in blocks[first : first + fragments]:
            switch, known = switch * radix + np.uint64(block), known and block != UNKNOWN
        at = _phrase(out, at, _COMMA) if first else at
        at = _number(out, at, switch) if known else _phrase(out, at, _NULL)
    return _byte(out, at, ord("]"))


@compiled
def _line(out: Bytes, at: int, notice: Record, blocks: Records, fragments: int, radix: Word) -> int:
    ports, middle = signed(notice.key[4]), notice.start + notice.blocks
    at = _time(out, _phrase(out, at, _OPENINGS[notice.type]), notice.time)
    at = _address(out, _phrase(out, at, _SRC), notice.key[0:2])
    at = _address(out, _phrase(out, at, _DST), notice.key[2:4])
    at = _number(out, _phrase(out, at, _PROTOCOLS[ports >> 32]), ports & 0xFFFF)
    at = _number(out, _phrase(out, at, _DPORT), ports >> 16 & 0xFFFF)
    at = _path(out, _phrase(out, at, _PATH), blocks[notice.start : middle], fragments, radix)
    at = _phrase(out, _number(out, _phrase(out, at, _PACKETS), notice.packets), _CARRIERS[notice.kind])
    if notice.type == INCOMPLETE:
        at = _phrase(out, _phrase(out, at, _REASONS[notice.why]), _TRUTH[notice.ended])
    else:
        at = _phrase(out, _phrase(out, at, _EVIDENCE[notice.why]), _TRUTH[notice.loop])
    if notice.previous_blocks:
        at = _path(out, _phrase(out, at, _PREVIOUS), blocks[middle : middle + notice.previous_blocks], fragments, radix)
    return _phrase(out, at, _END)


@entry_point
def _lines(out: Bytes, notices: Records, blocks: Records, fragments: int, radix: Word) -> int:
    at = 0
    for notice in notices:
        at = _line(out, at, notice, blocks, fragments, radix)
    return at


def json_lines(notices: Notices) -> bytes:
    if notices.namer:  # Names are users' text, which is for `json` to quote.
        return "".join(json.dumps(event.as_dict()) + "\n" for event in notices.events).encode()
    out = np.empty(_LINE_BYTES * len(notices.records) + _BLOCK_BYTES * len(notices.blocks), np.uint8)
    size = _lines(out, notices.records, notices.blocks, notices.code.fragments, np.uint64(notices.code.radix))
    return out[:size].tobytes()
