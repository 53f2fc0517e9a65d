"""From captured frames to the segment records of --traffic: the twin of tally.h, for files."""

from recipe_codes.arrays import Bytes, Ints, Record, Records
from recipe_common.jit import compiled, entry_point, signed
from recipe_decoder.sources.capture import segments
from recipe_decoder.sources.capture.frames import PARSED, Packet, Reading, big, identify, is_jumbo, locate, parse
from recipe_ebpf import wire

_FIN, _SYN, _RST, _PSH, _ACK = 1, 2, 4, 8, 16
_TIMESTAMPS_FIRST = 0x0101080A
_TRAIN_NS = 100_000_000  # tally.h counts this in the kernel's ticks.


@compiled
def _read_sequence(tcp: Bytes, payload: int, seen: Record) -> None:
    flags = signed(tcp[13])
    if not flags & _RST:
        seen.flags |= (
            wire.SEGMENT_NUMBERED | wire.SEGMENT_SYN * (flags & _SYN > 0) | wire.SEGMENT_ACK * (flags & _ACK > 0)
        )
        seen.start = big(tcp, 4, 4)
        seen.end = big(tcp, 4, 4) + payload + (flags & _FIN) + (flags & _SYN > 0)
        has_stamp = len(tcp) >= 28 and tcp[12] >> 4 >= 8 and big(tcp, 20, 4) == _TIMESTAMPS_FIRST
        seen.stamp = max(big(tcp, 24, 4), 1) if has_stamp else 0


@compiled
def _count(reading: Reading, packet: Packet, seen: Record) -> None:
    tcp, headers, payload, later = packet.header, packet.ip_size + packet.length, 0, 0
    follows = True
    seen.flags = wire.SEGMENT_CAPTURED
    if packet.mark:
        headers -= wire.OPTION_BYTES_IPV4 if packet.ip[0] >> 4 == 4 else wire.OPTION_BYTES_IPV6
    headers -= wire.JUMBO_BYTES * is_jumbo(packet.ip)
    if packet.proto == wire.TCP:
        payload = max(packet.length - 4 * signed(tcp[12] >> 4), 0)
        headers -= payload
        _read_sequence(tcp, payload, seen)
        if tcp[13] & _SYN:
            segments.note_handshake(reading.flows, seen.flow, tcp)
    if payload:
        state = segments.recall(reading.flows, seen.flow[1], seen.flow[3], signed(seen.flow[4]))
        later = segments.later_segments(state, payload, headers, tcp[13] & _PSH != 0)
        follows = state.data_acknowledgement == big(tcp, 8, 4) and seen.time - state.data_time <= _TRAIN_NS
        state.data_acknowledgement, state.data_time = big(tcp, 8, 4), seen.time
    seen.own[wire.PACKETS], seen.own[wire.BYTES] = 1 + later, (1 + later) * headers + payload
    seen.own[wire.DATA_PACKETS] = (1 + later) * (payload > 0)
    seen.own[wire.TRAIN_PACKETS] = (1 + later) * (payload > 0) - (not follows)


@entry_point
def count_frames(reading: Reading, data: Bytes, frames: Records, out: Records, sightings: Records, counts: Ints) -> int:
    """As `observe_frames`, but for traced and untraced packets alike."""
    found = 0
    for frame in frames:
        captured = data[frame.start : frame.start + frame.captured]
        outcome, packet = parse(captured, max(frame.length, frame.captured), frame.link, out[found], False)
        counts[outcome] += 1
        if outcome == PARSED:
            out[found].time = frame.time
            _count(reading, packet, out[found])
            identify(reading, packet, sightings[found])
            locate(captured, frame, sightings[found])
            found += 1
    return found
