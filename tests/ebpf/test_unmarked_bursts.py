"""The segments of a merged packet that could not be marked. Their IDs are no codewords, so nobody may read them."""

import random

import pytest

from recipe_agent import Mode
from recipe_ebpf.wire import UNMARKED_ID
from tests.support.codes import code_of
from tests.support.packets import ETHER, TCP, UDP, ipv4

pytestmark = pytest.mark.kernel

SIZE = 1448
ROLES = ["switch", "sink"]


def segment(place, sequence, flags="PA", size=4):
    return bytes(ETHER / ipv4(id=UNMARKED_ID + place, ttl=62) / TCP(seq=sequence % 2**32, flags=flags) / bytes(size))


def bursts(start, sizes):
    """The segments of one merged packet after another, each with that many bytes."""
    found = []
    for size in sizes:
        parts = [min(SIZE, size - offset) for offset in range(0, size, SIZE)]
        flags = ["A"] * (len(parts) - 1) + ["PA"]
        found.append([segment(place, start + place * SIZE, flags[place], part) for place, part in enumerate(parts)])
        start += size
    return found


@pytest.fixture(params=ROLES)
def is_left(request, rig, wire):
    code = code_of("rs", 8, wire=wire)
    load = rig.switch(code, 1, Mode()) if request.param == "switch" else rig.sink(code)
    return lambda frame: "merged" in rig.counted(rig.arrive, load, frame)[1]


@pytest.mark.parametrize("wire", [1, 2])
def test_the_segments_of_an_unmarked_packet_are_left_in_any_order(is_left):
    for start, size, count in ((2**32 - 5000, 1448, 45), (7, 1024, 512), (0, 8948, 7)):
        places = [0, count - 1, *random.Random(size).sample(range(1, count - 1), 5)]
        for place in places:
            assert is_left(segment(place, start + place * size, "PA" if place == count - 1 else "A")), (size, place)


@pytest.mark.parametrize("wire", [1, 2])
def test_bursts_may_overtake_each_other(is_left):
    rng = random.Random(1)
    waiting = bursts(2**32 - 50_000, [rng.randrange(SIZE + 1, 8 * SIZE) for _ in range(16)])
    while waiting:
        assert is_left(rng.choice(waiting).pop(0))
        waiting = [burst for burst in waiting if burst]


@pytest.mark.parametrize("wire", [1, 2])
def test_a_burst_may_be_megabytes_late(is_left):
    (late,), (newest,) = bursts(77, [5000]), bursts(6_000_001, [5000])
    assert all(map(is_left, late[:1] + newest[:2] + late[1:] + newest[2:]))


@pytest.mark.parametrize("wire", [1, 2])
def test_a_retransmission_may_reach_past_the_start_of_the_newest_burst(is_left):
    rng = random.Random(2)
    for start in range(2**32 - 100_000, 2**32 + 500_000, 50_000):
        (newest,) = bursts(start, [rng.randrange(SIZE + 1, 8 * SIZE)])
        (again,) = bursts(start - rng.randrange(1, 4 * SIZE), [rng.randrange(5 * SIZE, 12 * SIZE)])
        rest = newest[1:] + again[1:]
        assert all(map(is_left, [newest[0], again[0], *rng.sample(rest, len(rest))])), start


@pytest.mark.parametrize("wire", [1])
def test_on_wire_1_a_burst_may_lose_its_first_segment(is_left):
    whole, *later = bursts(77, [7001, 9 * SIZE, 6600, 12 * SIZE])
    assert all(map(is_left, whole + [frame for burst in later for frame in burst[1:]]))


@pytest.mark.parametrize("wire", [1, 2])
@pytest.mark.parametrize("flags", ["S", "A", "PA"])
def test_a_codeword_that_equals_the_unmarked_id_costs_few_later_packets(is_left, wire, flags):
    assert is_left(segment(0, 1000, flags))
    for place, ahead, size in ((481, 7, 4), (3, 1448, 511), (2, -1448, 0), (1, 2**19, SIZE), (2, -(2**24) - 1, SIZE)):
        assert not is_left(segment(place, 1000 + ahead, size=size)), (place, ahead)
    assert is_left(segment(3, 1000 + 1448, size=512)) == (wire == 1)


@pytest.mark.parametrize(
    ("wire", "transport", "size", "count"),
    [(1, TCP, SIZE, 2), (1, TCP, 100, 30), (1, UDP, 100, 30), (2, UDP, 100, 30), (3, UDP, 100, 30)],
)
def test_a_sender_whose_ids_run_through_the_unmarked_one_spoils_nothing(rig, wire, transport, size, count):
    code = code_of("rs", 8, wire=wire)
    first, second = rig.switch(code, 1, Mode(hook="tc")), rig.switch(code, 2, Mode())

    def packet(ident, number, ttl, segments=1):
        header = TCP(seq=number * size, flags="A") if transport is TCP else UDP()
        return bytes(ETHER / ipv4(id=ident, ttl=ttl) / header / bytes(segments * size))

    for start in range(0, 600, count):
        (merged,) = rig.arrive(first, [packet(UNMARKED_ID + start, start, 64, count)], segment=size)
        ident = int.from_bytes(merged.frame[18:20])
        for place in (0, 1, count - 1):
            assert "merged" in rig.counted(rig.arrive, second, packet(ident + place, start + place, 63))[1], start
