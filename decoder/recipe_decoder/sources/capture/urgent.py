"""The urgent pointer of wire 3: the twin of tcp_options.h, for files."""

import numpy as np

from recipe_codes.arrays import Bytes, Word
from recipe_codes.hashing import absorb
from recipe_common.jit import compiled, signed
from recipe_decoder.sources.capture import headers as h
from recipe_decoder.sources.capture.headers import big, little
from recipe_decoder.sources.capture.parsing import MALFORMED, PARSED, SIGNED, SNAPPED, URGENT_DATA, Packet
from recipe_ebpf import wire

_MOST_OPTIONS = 12


@compiled
def _scan_options(tcp: Bytes, end: int) -> tuple[int, Word]:
    """The outcome, and the timestamps or 0."""
    at, stamps_at, is_signed = h.TCP_SIZE, 0, False
    if end >= h.STAMPED_TCP_SIZE and big(tcp, at, 4) == h.TIMESTAMPS_FIRST:
        at, stamps_at = h.STAMPED_TCP_SIZE, h.TCP_STAMP
    for _ in range(_MOST_OPTIONS):
        if at + 1 < end:
            kind, length = signed(tcp[at]), signed(tcp[at + 1])
            is_signed |= kind in (h.MD5, h.AO)
            stamps_at = at + 2 if not stamps_at and kind == h.TIMESTAMPS and length == h.TIMESTAMPS_SIZE else stamps_at
            at += 1 + (length == h.PAD) if kind == h.PAD else end - at if kind == h.END_OF_OPTIONS else length
    if is_signed or at + 1 < end or at > end:
        return SIGNED if is_signed else MALFORMED, np.uint64(0)
    return PARSED, little(tcp, stamps_at, 8) if stamps_at else np.uint64(0)


@compiled
def choose_urgent(salt: Word, packet: Packet) -> tuple[int, bool, Word]:
    """For TCP: the outcome, whether the mark is in the urgent pointer, and if so the packet hash."""
    tcp, size, nothing = packet.header, h.tcp_header_size(packet.header), np.uint64(0)
    flags = signed(tcp[h.TCP_FLAGS])
    if size < h.TCP_SIZE or size > packet.length:
        return MALFORMED, False, nothing
    if flags & h.URG or len(tcp) < size:
        return URGENT_DATA if flags & h.URG else SNAPPED, False, nothing
    outcome, stamps = _scan_options(tcp, size)
    if outcome != PARSED or packet.mark or not (stamps or h.ip_version(packet.ip) == 6 or flags & h.SYN):
        return outcome, False, nothing
    shared = little(tcp, h.TCP_ACKNOWLEDGEMENT, 4) | little(tcp, h.TCP_WINDOW, 2) << np.uint64(32)
    own = little(tcp, h.TCP_SEQUENCE, 4) | np.uint64((flags & wire.HASHED_TCP_FLAGS) << 32)
    return PARSED, True, absorb(absorb(absorb(salt, stamps), shared), own if packet.length == size else nothing)
