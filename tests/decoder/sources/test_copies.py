"""Captures of several interfaces, which hold a packet more than once."""

import struct

import pytest

from recipe_decoder import Decoder, read_capture
from tests.support import captures, model
from tests.support.codes import code_of

PATH = (11, 22, 33)


def cooked(version, frame, port, is_outgoing):
    kind, direction = frame[12:14], 4 * is_outgoing
    if version == 1:
        return struct.pack("!HHH8x", direction, 1, 6) + kind + frame[14:]
    return kind + struct.pack("!2xIHBB8x", port, 1, direction, 6) + frame[14:]


def write(path, link, frames):
    header = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, link)
    path.write_bytes(
        header + b"".join(struct.pack("<4I", 9, n, len(one), len(one)) + one for n, one in enumerate(frames))
    )
    return path


def events(code, path):
    decoder = Decoder(code)
    return [
        (event.event, event.path, event.packets)
        for event in decoder.observe(read_capture(code, path)) + decoder.finish()
    ]


def through_nat(frame):
    return model.put_ipid(frame[:26] + bytes([10, 7, 7, 7]) + frame[30:], int.from_bytes(frame[18:20]))


@pytest.mark.parametrize("burst", [1, 7, pytest.param(20_000, marks=pytest.mark.full)])
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("seen_arriving", ["encoded", "not yet encoded", "without its option"])
def test_a_switch_holds_each_packet_coming_and_going(tmp_path, version, burst, seen_arriving):
    code, count = code_of("rs", 8), 20_000 if burst > 7 else 21
    burst, carrier = min(burst, 100), "option" if "option" in seen_arriving else "ipid"
    leaving = captures.marked_flow(code, PATH, count, carrier=carrier)
    arriving = {
        "encoded": lambda: [model.routed(frame, -1) for frame in leaving],
        "not yet encoded": lambda: captures.marked_flow(code, PATH[:2], count),
        "without its option": lambda: [model.take_option(model.routed(frame, -1))[0] for frame in leaving],
    }[seen_arriving]()
    frames = []
    for start in range(0, count, burst):
        frames += [cooked(version, frame, 2, False) for frame in arriving[start : start + burst]]
        frames += [cooked(version, through_nat(frame), 3, True) for frame in leaving[start : start + burst]]
    path = write(tmp_path / "any", captures.COOKED if version == 1 else captures.COOKED_V2, frames)
    assert events(code, path) == [("decoded", PATH, 3), ("confirmed", PATH, 5)]
    assert sum(1 for _ in read_capture(code, path)) == count


def test_a_bridge_and_its_port_count_once_and_two_flows_of_the_same_bytes_twice(tmp_path):
    code = code_of("rs", 8)
    flow = captures.marked_flow(code, PATH, 5)
    twin = [frame[:34] + b"\1\1" + frame[36:] for frame in flow]
    frames = [
        cooked(2, frame, port, False)
        for one, other in zip(flow, twin, strict=True)
        for frame, port in ((one, 2), (one, 3), (other, 4))
    ]
    assert events(code, write(tmp_path / "any", captures.COOKED_V2, frames)).count(("confirmed", PATH, 5)) == 2


@pytest.mark.parametrize("order", [1, -1], ids=["in first", "out first"])
def test_a_pcapng_of_two_ethernet_ports(tmp_path, order):
    code = code_of("rs", 8)
    arriving, leaving = (captures.pcapng(captures.marked_flow(code, path, 9)) for path in (PATH[:2], PATH))
    start = arriving.index(struct.pack("<I", 6), 60)
    size = (len(leaving) - start) // 9
    on_second_port = b"".join(
        leaving[at : at + 8] + b"\1" + leaving[at + 9 : at + size] for at in range(start, len(leaving), size)
    )
    interface = arriving[28:48]
    (tmp_path / "two").write_bytes(arriving[:start] + interface + b"".join([arriving[start:], on_second_port][::order]))
    assert events(code, tmp_path / "two") == [("decoded", PATH, 3), ("confirmed", PATH, 5)]
