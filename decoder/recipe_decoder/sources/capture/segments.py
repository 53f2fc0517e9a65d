"""Merged packets in a capture, which does not record the size of their segments.

On wire 2 the field is the last segment's ID, so that size has to be worked out. A wrong guess only gives noise.
"""

import numpy as np

from recipe_codes.arrays import Bytes, Record, Records, Word, Words
from recipe_codes.hashing import absorb, pick
from recipe_common.jit import compiled, signed
from recipe_decoder.sources.capture import headers as h
from recipe_decoder.sources.capture.parsing import Packet
from recipe_ebpf import wire

SLOTS = 1 << 16
FLOW_MEMORY = np.dtype(
    [
        ("flow", "u8"),
        ("mss", "i4"),  # The least that the handshake offered, or 0.
        ("segment", "i4"),  # The payload of a full segment, as the packets since have shown, or 0.
        ("suspected", "i4"),
        ("burst", "i8"),  # The sequence number of the newest packet that was left unmarked, or -1.
        ("overtaken_burst", "i8"),  # The same, of the last one that came from behind it.
        ("had_option", "u1"),  # Its last packet.
    ],
    align=True,
)

_LARGEST_MTU, SMALLEST_SEGMENT, _LONG_BURST = 9216, 200, 8
_WITHOUT_TUNNEL = (1 << wire.TUNNEL_SHIFT) - 1  # Each direction of a flow has its own.


@compiled
def _recall(memory: Records, source: Word, target: Word, ports: int) -> Record:
    flow = absorb(absorb(absorb(source, 0), target), ports & _WITHOUT_TUNNEL)
    slot = memory[pick(absorb(flow, 0), len(memory))]
    if slot.flow != flow:
        slot.flow = flow
        slot.mss = slot.segment = slot.suspected = slot.had_option = 0
        slot.burst = slot.overtaken_burst = -1
    return slot


@compiled
def recall(memory: Records, flow: Words) -> Record:
    return _recall(memory, flow[wire.SOURCE_WORD + 1], flow[wire.TARGET_WORD + 1], signed(flow[wire.PORTS_WORD]))


@compiled
def _recall_reverse(memory: Records, flow: Words) -> Record:
    ports = signed(flow[wire.PORTS_WORD])
    swapped = ports >> wire.DPORT_SHIFT & 0xFFFF | (ports & 0xFFFF) << wire.DPORT_SHIFT | wire.TCP << wire.PROTO_SHIFT
    return _recall(memory, flow[wire.TARGET_WORD + 1], flow[wire.SOURCE_WORD + 1], swapped)


@compiled
def tcp_payload(packet: Packet) -> int:
    """Its size, or 0 for another protocol."""
    return packet.length - h.tcp_header_size(packet.header) if packet.proto == wire.TCP else 0


@compiled
def _fits_burst(first: int, sequence: int, place: int, fits_any_place: bool) -> bool:
    ahead = (sequence - first) & 0xFFFFFFFF
    return first >= 0 and ahead < wire.LONGEST_BURST and (fits_any_place or ahead % place == 0)


@compiled
def was_left_unmarked(memory: Records, flow: Words, ident: int, packet: Packet, wire_version: int) -> bool:
    """The rule of ipid.h, for a packet that is not merged: a capture does not show whether it is."""
    proto, payload = packet.proto, tcp_payload(packet)
    place = (ident - wire.UNMARKED_ID) & 0xFFFF
    if place >= (wire.MOST_TCP_SEGMENTS if proto == wire.TCP else wire.MOST_UDP_SEGMENTS * (proto == wire.UDP)):
        return False
    state, sequence = recall(memory, flow), h.big(packet.header, h.TCP_SEQUENCE, 4) if proto == wire.TCP else 0
    behind = (state.burst - sequence) & 0xFFFFFFFF
    if state.burst >= 0 and payload > 0 and 0 < behind <= wire.MOST_IN_FLIGHT:
        if not place:
            state.overtaken_burst = sequence
        return True
    if not place:
        state.burst = sequence
        return True
    fits_any_place = wire_version == 1 and payload >= wire.SHORTEST_FULL_SEGMENT
    if _fits_burst(state.burst, sequence, place, fits_any_place):
        return True
    return _fits_burst(state.overtaken_burst, sequence, place, fits_any_place)


@compiled
def note_handshake(memory: Records, flow: Words, tcp: Bytes) -> None:
    """Each end's offer limits both directions: it tells the MTU of that end's own link."""
    at, end = h.TCP_SIZE, min(h.tcp_header_size(tcp), len(tcp))
    while at + 4 <= end and tcp[at] not in (h.END_OF_OPTIONS, h.MSS):
        at += 1 if tcp[at] == h.PAD else max(tcp[at + 1], 2)
    if at + 4 <= end and tcp[at] == h.MSS:
        # As it would be with IPv4's shorter header.
        offer = h.big(tcp, at + 2, 2) + (h.IPV6_SIZE - h.IPV4_SIZE) * (flow[wire.SOURCE_WORD] != 0)
        for state in (recall(memory, flow), _recall_reverse(memory, flow)):
            state.mss, state.segment = min(offer, state.mss or offer), 0


@compiled
def later_segments(state: Record, payload: int, headers: int, pushes: bool) -> int:
    """How many segments of a packet come after its first. One without PSH ends with a full segment."""
    expected = max(state.mss + h.IPV4_SIZE + h.TCP_SIZE - headers if state.mss else 1500 - headers, 1)
    if payload % (state.segment or expected):
        found = 0 if payload % expected else expected
        for mtu in wire.COMMON_MTUS:
            if not found and not payload % (mtu - headers) and (not state.mss or mtu - headers < expected):
                found = mtu - headers
        if not pushes:
            is_whole = SMALLEST_SEGMENT <= payload <= (expected if state.mss else _LARGEST_MTU - headers)
            state.segment = found or (payload if is_whole else state.segment)
        elif found and payload >= _LONG_BURST * found:  # Once could be the size of the message.
            state.segment, state.suspected = found if found == state.suspected else state.segment, found
    return (payload - 1) // (state.segment or expected)
