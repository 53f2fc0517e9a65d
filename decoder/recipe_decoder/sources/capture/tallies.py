"""From captured frames to the segment records of --traffic: the twin of tally.h, for files."""

from recipe_codes.arrays import Bytes, Ints, Record, Records
from recipe_common.jit import compiled, entry_point, signed
from recipe_decoder.sources.capture import headers as h
from recipe_decoder.sources.capture import segments
from recipe_decoder.sources.capture.frames import Reading, identify, locate
from recipe_decoder.sources.capture.headers import big
from recipe_decoder.sources.capture.parsing import ALL, ALL_OF_WIRE_3, PARSED, Packet, is_jumbo, parse
from recipe_ebpf import wire
from recipe_ebpf.records import BYTES, DATA_PACKETS, PACKETS, TRAIN_PACKETS


@compiled
def _read_sequence(tcp: Bytes, payload: int, seen: Record) -> None:
    flags = signed(tcp[h.TCP_FLAGS])
    if not flags & h.RST:
        seen.flags |= (
            wire.SEGMENT_NUMBERED | wire.SEGMENT_SYN * (flags & h.SYN > 0) | wire.SEGMENT_ACK * (flags & h.ACK > 0)
        )
        seen.start = big(tcp, h.TCP_SEQUENCE, 4)
        seen.end = big(tcp, h.TCP_SEQUENCE, 4) + payload + (flags & h.FIN) + (flags & h.SYN > 0)
        has_stamp = (
            len(tcp) >= h.TCP_STAMP + 4
            and h.tcp_header_size(tcp) >= h.STAMPED_TCP_SIZE
            and big(tcp, h.TCP_SIZE, 4) == h.TIMESTAMPS_FIRST
        )
        seen.stamp = max(big(tcp, h.TCP_STAMP, 4), 1) if has_stamp else 0


@compiled
def _count(reading: Reading, packet: Packet, seen: Record) -> None:
    tcp, headers, payload, later = packet.header, packet.ip_size + packet.length, 0, 0
    seen.flags = wire.SEGMENT_CAPTURED
    if packet.mark:
        headers -= wire.OPTION_BYTES_IPV4 if h.ip_version(packet.ip) == 4 else wire.OPTION_BYTES_IPV6
    headers -= wire.JUMBO_BYTES * is_jumbo(packet.ip)
    if packet.proto == wire.TCP:
        payload = max(packet.length - h.tcp_header_size(tcp), 0)
        headers -= payload
        seen.expected = big(tcp, h.TCP_ACKNOWLEDGEMENT, 4)
        _read_sequence(tcp, payload, seen)
        if tcp[h.TCP_FLAGS] & h.SYN:
            segments.note_handshake(reading.flows, seen.flow, tcp)
    if payload >= segments.SMALLEST_SEGMENT:
        state = segments.recall(reading.flows, seen.flow)
        later = segments.later_segments(state, payload, headers, tcp[h.TCP_FLAGS] & h.PSH != 0)
    seen.own[PACKETS], seen.own[BYTES] = 1 + later, (1 + later) * headers + payload
    seen.own[DATA_PACKETS] = seen.own[TRAIN_PACKETS] = (1 + later) * (payload > 0)


@entry_point
def count_frames(reading: Reading, data: Bytes, frames: Records, out: Records, sightings: Records, counts: Ints) -> int:
    """As `observe_frames`, but for traced and untraced packets alike."""
    found, wanted = 0, ALL_OF_WIRE_3 if reading.wire == 3 else ALL
    for frame in frames:
        captured, length = data[frame.start : frame.start + frame.captured], max(frame.length, frame.captured)
        outcome, packet = parse(reading.watched, captured, length, frame.link, out[found], wanted)
        counts[outcome] += 1
        if outcome == PARSED and not packet.is_cut:
            out[found].time = frame.time
            _count(reading, packet, out[found])
            identify(reading, packet, sightings[found])
            locate(captured, frame, sightings[found])
            found += 1
    return found
