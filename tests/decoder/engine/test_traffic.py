"""--traffic on captures whose losses are known."""

import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from recipe_codes import Code
from recipe_decoder import Limits
from recipe_decoder.engine.tracker import Tracker
from recipe_decoder.engine.traffic.meter import TrafficMeter
from recipe_decoder.pipeline import Pipeline
from recipe_decoder.sources import Arrivals
from recipe_decoder.sources.capture.reader import read_arrivals
from tests.support import captures
from tests.support.codes import code_of
from tests.support.commands import invoke, json_lines, refusal
from tests.support.tcp import ACK, FIN, MS, MSS, RST, Segment, capture_of, handshake, stream

CODE = Code("rs", 8)
PATH, OTHER = (7, 8, 9), (7, 5, 6, 9)
PACKET_BYTES = 20 + 32 + MSS


@pytest.fixture
def traffic(tmp_path):
    def read(segments, stamps=True, seconds=1, code=CODE, multipath=False, **limits):
        capture = tmp_path / "capture.pcap"
        capture.write_bytes(segments if isinstance(segments, bytes) else capture_of(code, segments, stamps))
        limits, events = Limits(**{"max_flows": 1000} | limits), []
        meter = TrafficMeter(code, seconds, limits)
        pipeline = Pipeline(Tracker(code, None, limits, True, multipath, meter.note), meter)
        pipeline.outputs = [lambda batch: events.extend(batch.traffic)]
        pipeline.run_to_end(read_arrivals(code, capture, pytest.fail, counts_traffic=True))
        read.pathless = pipeline.meter.pathless_packets
        return events

    return read


def total(events, field, path=PATH):
    return sum(getattr(event, field) for event in events if event.path == path)


def disturbed(segments, share, change, seed=17):
    """`change` gives what arrives in place of a segment. The first and last few are left alone."""
    chosen = set(random.Random(seed).sample(range(20, len(segments) - 20), round(share * len(segments))))
    return [part for n, one in enumerate(segments) for part in (change(one) if n in chosen else [one])], len(chosen)


TROUBLES = {
    "a loss": (lambda one: [one.resent(20 * MS)], 1),
    "a loss that is resent twice": (lambda one: [one.resent(20 * MS), one.resent(25 * MS)], 1),
    "a swap": (lambda one: [one.delayed(150_000)], 0),
    "a packet that is ten places late": (lambda one: [one.delayed(1_050_000)], 0),
    "a duplicate": (lambda one: [one, one.delayed(250_000)], 0),
    "a needless retransmission": (lambda one: [one, one.resent(20 * MS)], 0),
    "a late original, and then its retransmission": (lambda one: [one.delayed(15 * MS), one.resent(20 * MS)], 0),
    "a retransmission, and then its late original": (lambda one: [one.delayed(30 * MS), one.resent(20 * MS)], 0),
    "a packet that the capture missed": (lambda one: [], 0),
}


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("form", ["plain", "from its middle", "wrapping", "without timestamps"])
def test_only_a_loss_is_counted(traffic, trouble, form):
    change, losses = TROUBLES[trouble]
    if (trouble, form) == ("a loss that is resent twice", "without timestamps"):
        losses = 0  # Either copy could be the original.
    first = 2**32 - 300 * MSS - 7 if form == "wrapping" else 5000
    segments, count = disturbed(stream(600, first=first), 0.05, change)
    segments += handshake(20 * MS, first) if form != "from its middle" else []
    events = traffic(segments, stamps=form != "without timestamps")
    assert (total(events, "lost"), total(events, "lossy_flows")) == (losses * count, losses)
    assert (total(events, "packets"), traffic.pathless) == (len(segments), 0)


@pytest.mark.parametrize(("losses", "swaps"), [(0.03, 0), (0, 0.05), (0.03, 0.05)])
def test_within_a_tick_of_the_timestamps_the_gaps_that_can_be_told_stand_for_the_rest(traffic, losses, swaps):
    segments, lost = disturbed(stream(5000, gap=10_007), losses, lambda one: [one.resent(305_000)])
    segments, _ = disturbed(segments, swaps, lambda one: [one.delayed(45_000)], seed=18)
    assert total(traffic(segments), "lost") == pytest.approx(lost, rel=0.1 if swaps else 0)


def test_a_burst_counts_in_full_and_a_merged_packet_as_its_segments(traffic):
    full = 1448
    segments = [Segment(5000 + full * n, n * MS, n * MS, full) for n in range(100)]
    merged = [Segment(5000 + full * (100 + 10 * n), (100 + n) * MS, (100 + n) * MS, 10 * full, ACK) for n in range(20)]
    segments[50:57] = [one.resent(20 * MS) for one in segments[50:57]]
    merged[5] = merged[5].resent(20 * MS)
    (event,) = traffic(segments + merged, code=Code("rs", 8, wire=2))
    assert (event.packets, event.bytes, event.lost) == (300, 300 * 1500, 17)


def test_a_last_packet_is_lost_unseen_unless_something_follows(traffic):
    *early, last = stream(50)
    assert total(traffic([*early, last.resent(200 * MS)]), "lost") == 0
    closing = Segment(last.start + MSS, last.sent + 1, last.sent + 1, 0, ACK | FIN)
    assert total(traffic([*early, closing, last.resent(200 * MS)]), "lost") == 1


def test_stray_numbers_and_a_reused_port_are_no_loss(traffic):
    strays = [Segment(10**9, 5 * MS, 5 * MS + 1), Segment(9000, 8 * MS, 8 * MS + 1, 0, RST)]
    again = [replace(one.resent(50 * MS), start=one.start - 999) for one in handshake(MS) + stream(100)]
    events = traffic(stream(100) + strays + again)
    assert (total(events, "lost"), total(events, "packets")) == (0, 204)


@pytest.mark.parametrize("scheme", ["rs", "qps"])
@pytest.mark.parametrize("multipath", [False, True])
def test_packets_and_losses_go_to_the_path_that_they_took(traffic, scheme, multipath):
    before, after = stream(300), stream(300, first=5000 + 300 * MSS, start=30 * MS, path=OTHER)
    before[-5:] = [replace(one.resent(20 * MS), path=OTHER) for one in before[-5:]]  # The old path has died.
    after[200] = after[200].resent(20 * MS)
    events = traffic(before + after, code=code_of(scheme, 8), multipath=multipath)
    assert [(event.path, event.packets, event.lost) for event in events] == [(OTHER, 305, 1), (PATH, 295, 5)]


def test_intervals_follow_the_clock_and_early_packets_wait_for_the_path(traffic):
    events = traffic(stream(20, gap=500 * MS) + stream(9, start=10**15, sport=1), seconds=2)
    counts = [(event.time_ns % 10**11 / 1e9, event.seconds, event.packets) for event in events]
    assert counts == [(4, 2, 7), (6, 2, 4), (8, 2, 4), (10, 2, 4), (12, 2, 1), (0.500801, 0.500801, 9)]


@pytest.mark.parametrize("multipath", [False, True])
def test_flows_without_one_confirmed_path_are_left_out_and_counted(traffic, multipath):
    rng = random.Random(17)
    sprayed = [replace(one, path=rng.choice([PATH, (7, 5, 9)])) for one in stream(500, sport=2)]
    events = traffic(stream(100) + stream(2, sport=1, path=OTHER) + sprayed, multipath=multipath)
    counted = sum(event.packets for event in events)
    assert (100 <= counted < 125, traffic.pathless) == (True, 602 - counted)  # But for runs that were proven.


def test_a_full_table_and_a_long_interval_lose_no_packet(traffic):
    segments = [one for port in range(300) for one in stream(12, start=port * 2 * MS, sport=port)]
    (event,) = traffic(segments, seconds=3600, max_flows=16)
    assert (event.flows, event.packets, event.bytes) == (300, 3600, 3600 * PACKET_BYTES)


def test_udp_and_bare_acknowledgements_are_counted_but_show_no_loss(traffic):
    (event,) = traffic(captures.pcap(captures.marked_flow(CODE, PATH, 40)))
    assert (event.packets, event.data_packets, event.lost_unknown) == (40, 0, "no_tcp_data")
    assert "lost" not in event.as_dict()
    (event,) = traffic(stream(30) + [Segment(8000, 4 * MS + n, 4 * MS + n, 0, ACK) for n in range(10)])
    assert (event.packets, event.data_packets) == (40, 30)


@pytest.mark.parametrize("opening", ["a SYN", "a SYN-ACK", "unseen"])
def test_without_timestamps_quick_losses_count_however_the_flow_began(traffic, opening):
    segments, lost = disturbed(stream(3000, gap=10_000), 0.01, lambda one: [one.resent(205_000)])
    syn, ack = handshake(100_000)
    segments += {"a SYN": [syn, ack], "a SYN-ACK": [replace(syn, flags=syn.flags | ACK)], "unseen": []}[opening]
    (event,) = traffic(segments, stamps=False)
    assert (event.lost, event.lost_unknown) == (lost, None)


def test_without_timestamps_reordering_is_no_loss_and_the_event_says_that_it_cannot_tell(traffic):
    rng = random.Random(3)
    segments, _ = disturbed(stream(3000, gap=10_000), 0.03, lambda one: [one.delayed(rng.randint(1, 8) * 10_000 + 1)])
    (event,) = traffic(segments, stamps=False)
    assert (event.lost_unknown, "lost" in event.as_dict()) == ("reordering", False)


def test_without_timestamps_a_small_windows_early_retransmissions_are_not_taken_for_health(traffic):
    segments, _ = disturbed(stream(3000), 0.02, lambda one: [one.resent(150_000)])
    (event,) = traffic(segments, stamps=False)
    assert (event.lost_unknown, "lost" in event.as_dict()) == ("reordering", False)


def test_packets_that_come_one_at_a_time_cannot_show_loss(traffic):
    (event,) = traffic(stream(12, gap=300 * MS), seconds=100)
    assert (event.data_packets, event.lost_unknown, "lost" in event.as_dict()) == (12, "single_packets", False)


def test_a_retransmission_counts_from_as_far_back_as_the_largest_window(traffic):
    early, leap = stream(50), 60 << 20  # The capture leaves out what lies between.
    later = [Segment(early[-1].start + n * leap, (4 + n) * MS + 1, (4 + n) * MS + 1) for n in range(1, 17)]
    early[30] = early[30].resent(50 * MS)
    assert total(traffic(early + later), "lost") == 1


@pytest.mark.parametrize("step_seconds", [86_400, -86_400, 1_700_000_000, 3])
def test_when_the_wall_clock_is_stepped_the_intervals_follow_it_and_lose_nothing(tmp_path, step_seconds):
    (tmp_path / "capture").write_bytes(capture_of(CODE, stream(100, gap=50 * MS)))
    meter, events = TrafficMeter(CODE, 1, Limits(1000)), []
    pipeline = Pipeline(Tracker(CODE, None, Limits(1000), True, False, meter.note), meter)
    pipeline.outputs = [lambda batch: events.extend(batch.traffic)]
    arrivals = read_arrivals(CODE, tmp_path / "capture", pytest.fail, counts_traffic=True)
    parts = [(one.observations.copy(), one.segments.copy()) for one in arrivals]
    seen, segments = (np.concatenate(kind, dtype=kind[0].dtype) for kind in zip(*parts, strict=True))
    for packet in range(100):
        pipeline.tracker.time_offset_ns = (step_seconds * 10**9 + 250 * MS) * (packet >= 45)
        one = slice(packet, packet + 1)
        pipeline.take(Arrivals(seen[one], segments[one], int(seen["time"][packet]) + 1))
    pipeline.run_to_end([])
    ends = [event.time_ns / 1e9 - 1_700_000_000 - step_seconds * (number >= 2) for number, event in enumerate(events)]
    assert ends == pytest.approx([1, 2, 3.25, 4, 5, 5.7], abs=1e-3)
    assert [event.seconds for event in events[2:5]] == [1, 0.75, 1]
    assert total(events, "packets") == 100


def test_the_command_prints_them_only_when_asked(tmp_path, code_file):
    code, capture = code_of("rs", 8), tmp_path / "capture.pcap"
    flows = [stream(100, sport=port) for port in (1, 2, 3)]
    for flow, lost in zip(flows, (0, 3, 1), strict=True):
        flow[50 : 50 + lost] = [one.resent(20 * MS) for one in flow[50 : 50 + lost]]
    capture.write_bytes(capture_of(code, [one for flow in flows for one in flow]))
    read = "decoder", "read", code_file("rs", 8), capture
    plain, *_ = lines = (
        json_lines(invoke(*read, "--json").stdout),
        json_lines(invoke(*read, "--json", "--traffic", 10).stdout),
    )
    *rest, event = lines[1]
    assert (rest, Counter(one["event"] for one in plain)["confirmed"]) == (plain, 3)
    ends = {"src": "10.0.0.1", "dst": "10.0.0.2", "dport": 80, "packets": 100}
    assert event == {
        **{"event": "traffic", "time": "2023-11-14T22:13:20.525201Z", "seconds": 0.525201, "path": list(PATH)},
        **{"flows": 3, "packets": 300, "bytes": 300 * PACKET_BYTES, "lost": 4, "lossy_flows": 2, "data_packets": 300},
        **{"sender": "10.0.0.1", "receiver": "10.0.0.2"},
        "hurt": [ends | {"sport": 2, "lost": 3}, ends | {"sport": 3, "lost": 1}],
    }
    text = invoke(*read, "--traffic", 10).stdout
    assert "path 7 > 8 > 9  (3 flows; 300 packets; 45600 bytes; 4 lost, or 1.32%, in 2 flows)" in text
    for seconds in (0, -1, "nan", 1e9):
        assert "from 0.1 to 86400" in refusal(*read, "--traffic", seconds, status=2)
