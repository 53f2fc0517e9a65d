import gzip
import json
import random
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from scapy.layers.inet import TCP

from recipe_codes import RecipeError, Scope
from recipe_decoder import read_capture
from recipe_decoder.sources.capture.reader import ENOUGH_SNAP_LENGTH, read_arrivals
from recipe_ebpf.kernel.ring import Ring
from recipe_ebpf.programs import new_sink
from recipe_ebpf.wire import OBSERVATION, SEEN_UNMARKED
from tests.support import captures, model
from tests.support.captures import marked_flow, pcap, pcapng
from tests.support.codes import code_of
from tests.support.commands import command, invoke, run
from tests.support.damage import damaged
from tests.support.packets import ETHER, TABLE, TRACED, ipv4, mutate, random_packet

STORED = Path(__file__).parents[2] / "stored"
PATH = [17, 4, 930]
CODE = code_of("rs", 8)
FRAMES = marked_flow(CODE, PATH, 6) + marked_flow(CODE, PATH, 6, "ipv6 tcp", carrier="option")


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("captures") / "capture"


@pytest.fixture
def read(scratch, code_file):
    def result(data, *options, status=0):
        scratch.write_bytes(data)
        return invoke("decoder", "read", code_file("rs", 8), scratch, *options, status=status)

    return result


def confirmed_paths(output):
    events = list(map(json.loads, output.splitlines()))
    assert events[0] == {"event": "ready"}
    return [event["path"] for event in events if event["event"] == "confirmed"]


@pytest.mark.parametrize("writer", [pcap, pcapng])
@pytest.mark.parametrize("link", [captures.ETHERNET, captures.RAW, captures.COOKED, captures.COOKED_V2])
def test_every_format_gives_the_same_paths_and_times(read, scratch, writer, link):
    for order, nanoseconds, pack in (
        ("<", False, bytes),
        (">", True, bytes),
        (">", False, gzip.compress),
        ("<", True, bytes),
    ):
        result = read(pack(writer(FRAMES, link, order, nanoseconds)), "--json")
        assert (confirmed_paths(result.stdout), result.stderr) == ([PATH, PATH], "")
        assert next(read_capture(CODE, scratch)).time_ns == captures.START_NS - 789 * (not nanoseconds)


def test_vlan_tags_and_joined_pcapng_sections(read):
    tagged = marked_flow(CODE, PATH, 6, "qinq")
    data = pcapng(tagged[:3]) + pcapng(tagged[3:], captures.COOKED, ">")
    assert confirmed_paths(read(data, "--json").stdout) == [PATH]


def test_a_version_1_capture_still_decodes():
    result = invoke("decoder", "read", STORED / "qps-v1.code", STORED / "capture-v1.pcap.gz", "--json")
    assert confirmed_paths(result.stdout) == [PATH] * 3


def test_a_pipe_is_decoded_as_it_flows(code_file):
    arguments = command("decoder", "read", code_file("rs", 8), "-")
    with subprocess.Popen(["timeout", "60", *arguments], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(pcap(FRAMES[:6]))
        process.stdin.flush()
        assert process.stdout.readline().decode() == (
            "2023-11-14T22:13:20.123458Z decoded    udp 10.1.0.2:40000 > 10.2.0.2:9999  path 17 > 4 > 930  "
            "(3 packets; by equations)\n"
        )
        process.communicate()
    assert process.returncode == 0


@pytest.mark.parametrize(
    "data",
    [pcap(FRAMES)[:-200], pcapng(FRAMES)[:-250], gzip.compress(pcap(FRAMES))[:-40]],
    ids=["pcap", "pcapng", "gzip"],
)
def test_a_cut_off_file_gives_what_it_holds_and_a_warning(read, data):
    result = read(data, "--json")
    assert confirmed_paths(result.stdout) == [PATH]
    assert "cut off" in result.stderr


def test_what_cannot_be_used_is_explained(read):
    assert "snap length is too short" in read(pcap(FRAMES, snap=44), status=1).stderr
    assert "link type 127" in read(pcap(FRAMES, link=127), status=1).stderr
    assert "not a pcap" in read(b"GIF89a", status=1).stderr
    assert "no packet carries a codeword" in read(pcap([TABLE[0].frame])).stderr


def test_the_advised_snap_length_is_enough(scratch):
    rng = random.Random(2)
    frames = [random_packet(rng, rng.choice([4, 6])) for _ in range(300)]
    scratch.write_bytes(
        pcap([model.through_path(CODE, [5], frame, "option") for frame in frames], snap=ENOUGH_SNAP_LENGTH)
    )
    assert [seen.codeword for seen in read_capture(CODE, scratch)] == [5] * 300


def test_names_from_the_topology_stay_text(read, tmp_path):
    (tmp_path / "net.yaml").write_text("version: 1\nswitches: {'東京 \"1\" {0}%s': {id: 17}, b: {id: 4}}\nlinks: []\n")
    options = "--topology", tmp_path / "net.yaml"
    assert 'path 東京 "1" {0}%s > b > 930' in read(pcap(FRAMES), *options).stdout
    assert json.loads(read(pcap(FRAMES), *options, "--json").stdout.splitlines()[-1])["names"] == [
        '東京 "1" {0}%s',
        "b",
        None,
    ]


@given(
    damaged(pcap(FRAMES)) | damaged(pcapng(FRAMES, nanoseconds=True)) | damaged(gzip.compress(pcapng(FRAMES), mtime=0))
)
def test_damage_gives_observations_or_a_message(scratch, data):
    scratch.write_bytes(data)
    try:
        found = sum(len(one.observations) for one in read_arrivals(CODE, scratch, lambda message: None, None, True))
    except RecipeError as error:
        assert str(scratch) in str(error)
    else:
        assert found <= len(FRAMES)


@pytest.mark.kernel
@pytest.mark.parametrize(
    "scope",
    [
        pytest.param(Scope(), marks=pytest.mark.full),
        Scope.parse(["10.1.0.0/24"], ["10.2.0.2/31"], ["tcp", "icmp"], ["80-90"], 0.5),
    ],
    ids=str,
)
@pytest.mark.parametrize("wire", [1, 2])
def test_the_reader_sees_what_the_sink_sees(scratch, scope, wire):
    rng, code = random.Random(3), code_of("rs", 8, scope=scope, wire=wire)
    seeds = [model.routed(case.frame) for case in TABLE if case.ipid == TRACED]
    seeds += [model.put_option(case.frame, model.Mark(1, 2, 3, 4)) for case in TABLE if case.option == TRACED]
    unmarked = [model.spoiled(code, seeds[0]), *(model.put_ipid(seeds[1], 0xE000 + place) for place in (1, 0, 1, 200))]
    sizes = [0, 511, 512] if wire == 1 else [0, 512]  # On wire 2 the reader takes a longer one for two segments.
    for _ in range(500):
        place, start = rng.choice([0, 1, 2, 3, 511, 512]), rng.choice([0, 2**32 - 1000, 2**19, 2**24, 2**25])
        tcp = TCP(dport=80, seq=(start + place * rng.choice([1000, 1001])) % 2**32, flags=rng.choice(["A", "PA"]))
        unmarked.append(bytes(ETHER / ipv4(id=0xE000 + place, ttl=62) / tcp / bytes(rng.choice(sizes))))
    frames = unmarked + [case.frame for case in TABLE] + [mutate(rng, rng.choice(seeds)) for _ in range(30_000)]
    sink = new_sink(code)
    for frame in frames:
        sink.at_xdp.test_run(frame)
    scratch.write_bytes(pcap(frames))
    live = Ring(sink.installed.maps["reports"], OBSERVATION).read(10**6)
    captured = np.concatenate([batch.observations.copy() for batch in read_arrivals(code, scratch, pytest.fail)])
    live, captured = (seen[seen["flags"] & SEEN_UNMARKED == 0] for seen in (live, captured))
    assert len(live) == len(captured) > 5000
    for field in ("flow", "hash", "codeword", "hops", "kind", "flags", "length"):
        assert (live[field] == captured[field]).all(), field


@pytest.mark.kernel
def test_both_tell_once_of_a_flow_that_has_lost_the_option(scratch):
    code, plain = (
        code_of("rs", 8),
        next(case.frame for case in TABLE if case.frame[12:14] == b"\x86\xdd" and case.option == TRACED),
    )
    frames, sink = [plain, model.put_option(plain, model.Mark(1, 2, 3, 4)), plain, plain], new_sink(code)
    for frame in frames:
        sink.at_xdp.test_run(frame)
    scratch.write_bytes(pcap(frames))
    captured = np.concatenate([batch.observations.copy() for batch in read_arrivals(code, scratch, pytest.fail)])
    live = Ring(sink.installed.maps["reports"], OBSERVATION).read(9)
    assert live["flags"].tolist() == captured["flags"].tolist() == [0, SEEN_UNMARKED]


def test_a_file_that_tshark_rewrote(read, scratch, tmp_path):
    scratch.write_bytes(pcap(FRAMES))
    run("tshark", "-r", scratch, "-F", "pcapng", "-w", tmp_path / "out")
    assert confirmed_paths(read((tmp_path / "out").read_bytes(), "--json").stdout) == [PATH, PATH]
