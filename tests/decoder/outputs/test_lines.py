import json
import shutil
import sys
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest

import recipe_decoder
import recipe_events
from recipe_decoder import Tunnel
from recipe_decoder.engine import event_buffer
from recipe_decoder.engine.columns import COLUMNS
from recipe_decoder.engine.event_batch import EventBatch
from recipe_decoder.engine.naming import Namer
from recipe_decoder.outputs.jsonlines import json_lines
from recipe_decoder.outputs.text import flow_text, path_text, text_lines
from recipe_ebpf import wire
from recipe_events.fields import format_time
from recipe_events.flows import CAUSES, REASONS
from recipe_topology.model import Node, make_topology
from tests.support.codes import code_of
from tests.support.collector import Collector, unpack_stored
from tests.support.commands import command, run

LONGEST_ADDRESS = ":".join(["abcd"] * 8)
COUNT = 5000
NAMES = ["a", "core 1", 'say "hi"', "back\\slash", "Zürich", "東京", "\u202eleft", "two\u2028lines", "é" * 200]


def addresses(rng):
    groups = rng.integers(1 << 16, size=(COUNT, 8)) >> rng.choice([0, 0, 7, 16, 16, 16], (COUNT, 8))
    groups[rng.random(COUNT) < 0.3, :6] = [0, 0, 0, 0, 0, 0xFFFF]
    groups[0] = 0xFFFF
    return groups.astype(">u2").view("<u8")


def partial_topology(code, rng, pool):
    """Most of the switches under awkward names, and half of the links between them."""
    ids = [code.join_ids(blocks)[0] for blocks in pool.tolist()]
    nodes = [Node(name, id=switch) for name, switch in zip(NAMES, ids, strict=False)]
    return make_topology("partial", nodes, [link for link in combinations(NAMES, 2) if rng.random() < 0.5])


@pytest.fixture(params=product([("ss", 1), ("rs", 2), ("ss", 4)], ["IDs", "names"]), ids=str)
def batch(request):
    """Any value in any field that the engine could give."""
    (scheme, fragments), form = request.param
    rng, code = np.random.default_rng(fragments), code_of(scheme, 2, fragments=fragments)
    records = np.zeros(COUNT, event_buffer.RECORD)
    ports = rng.integers(1 << 32, size=COUNT) | rng.choice([wire.ICMP, wire.TCP, wire.UDP, wire.ICMP6], COUNT) << 32
    records["key"] = np.column_stack([addresses(rng), addresses(rng), ports.astype(np.uint64)])
    records["time_ns"] = rng.integers(2**63, size=COUNT)
    records["packets"] = rng.integers(2**63, size=COUNT) >> rng.integers(63, size=COUNT)
    for field in ("event", "evidence", "reason", "cause", "carrier", "ended", "loop"):
        records[field] = rng.integers(len(COLUMNS[field].choices) or 2, size=COUNT)
    records["event"] %= event_buffer.Post.MULTIPATH.value  # Python writes that one.
    is_incomplete = records["event"] == event_buffer.Post.INCOMPLETE
    for field, start in (("path", 0), ("previous", 3)):
        starts = fragments * (6 * np.arange(COUNT) + start)
        records[field] = starts << event_buffer.SPAN_BITS | fragments * rng.integers(4, size=COUNT)
    pool = rng.integers(code.radix, size=(len(NAMES) + 3, fragments), dtype=np.int32)
    blocks = pool[rng.integers(len(pool), size=(COUNT, 6))]
    if form == "IDs":
        blocks = rng.integers(code.radix, size=blocks.shape, dtype=np.int32) >> rng.integers(16, size=blocks.shape)
    blocks[(rng.random(blocks.shape) < 0.1) & is_incomplete[:, None, None]] = event_buffer.UNKNOWN
    namer = Namer(partial_topology(code, rng, pool)) if form == "names" else None
    tunnels = {1: Tunnel("ipip", "10.0.0.1", "10.0.0.2", 0), 9: Tunnel("geneve", "fd00::1", "fd00::2", 7)}
    tunnels[0xFFFF] = Tunnel("vxlan", LONGEST_ADDRESS, LONGEST_ADDRESS, 2**32 - 1)
    records["key"][:, wire.PORTS_WORD] |= rng.choice([0, *tunnels], COUNT).astype(np.uint64) << wire.TUNNEL_SHIFT
    return EventBatch(records, blocks.astype(np.int32).reshape(-1), code, namer, tunnels=tunnels)


def test_the_compiled_writer_gives_the_bytes_of_json_dumps(batch):
    assert json_lines(batch).decode().splitlines() == [json.dumps(event.as_dict()) for event in batch.events]


def as_text(event):
    notes = [f"{event.packets} packet{'s' * (event.packets != 1)}"]
    if event.tunnel:
        notes.append(
            f"in {event.tunnel}{f' {event.vni}' if event.vni else ''} from {event.tunnel_src} to {event.tunnel_dst}"
        )
    notes += [f"by {event.evidence}"] if event.evidence else []
    notes += [f"was {path_text(event.previous, event.previous_names)}"] if event.previous else []
    notes += ["LOOP"] if event.loop else []
    if event.unknown_switches:
        switches = (path_text([switch], None) for switch in event.unknown_switches)
        notes.append(f"the topology lacks switch {', '.join(switches)}")
    if event.unknown_links:
        names = dict(zip(event.path, event.names, strict=True))
        links = (path_text(link, tuple(map(names.get, link))) for link in event.unknown_links)
        notes.append(f"the topology lacks link {', '.join(links)}")
    if event.reason:
        notes.append(f"likeliest, {CAUSES[event.cause]}" if event.cause else REASONS[event.reason])
    flow = flow_text(event.src, event.dst, event.proto, event.sport, event.dport)
    path = path_text(event.path, event.names) or "unknown"
    return f"{format_time(event.time_ns)} {event.event:10} {flow}  path {path}  ({'; '.join(notes)})"


def test_text_has_one_line_for_each_event_whatever_the_names(batch):
    lines = text_lines(batch).decode()
    assert lines.splitlines() == list(map(as_text, batch.events))
    assert "\u202e" not in lines


@pytest.mark.parametrize("write", [json_lines, text_lines])
@pytest.mark.parametrize("name", ["n", "\\" * 200, "\U0001f600" * 200], ids=["short", "escaped", "wide"])
def test_the_longest_paths_names_and_numbers_fit_the_buffer(write, name):
    """`make test-bounds` checks each write, and `write_lines` the sum."""
    code, hops, count = code_of("ss", 2, fragments=4), 255, 5
    ids = [2**64 - 1 - hop for hop in range(hops)]
    nodes = [
        Node(f"{name[:-3]}{hop}" if len(name) > 1 else f"n{hop}", id=switch) for hop, switch in enumerate(ids[::2])
    ]
    records = np.zeros(count, event_buffer.RECORD)
    records["key"] = [*[2**64 - 1] * 4, wire.TCP << 32 | 2**32 - 1]
    records["time_ns"] = records["packets"] = 2**63 - 1
    records["event"], records["reason"], records["loop"], records["evidence"] = [0, 1, 2, 3, 3], 2, 1, 2
    records["cause"][-1] = 1
    for place, field in enumerate(("path", "previous")):
        records[field] = 4 * hops * (2 * np.arange(count) + place) << event_buffer.SPAN_BITS | 4 * hops
    blocks = np.array([block for switch in ids for block in code.split_id(switch)] * 2 * count, np.int32)
    batch = EventBatch(records, blocks, code, Namer(make_topology("unlinked", nodes, [])))
    model = as_text if write is text_lines else lambda event: json.dumps(event.as_dict())
    assert write(batch).decode().splitlines() == list(map(model, batch.events))


@pytest.mark.full
def test_a_new_field_is_one_edit(tmp_path):
    """It reaches the writers, the store of the last release, the filters and the API's description."""
    for package in (recipe_decoder, recipe_events):
        folder = Path(package.__file__).parent
        shutil.copytree(folder, tmp_path / folder.name, ignore=shutil.ignore_patterns("__pycache__"))
    events, mark = tmp_path / "recipe_events/flows.py", '\n    def as_dict(self) -> dict[str, Any]:\n        """What'
    added = '    vlan: int = described(Form.NUMBER, "Its tag.", 0, most=4095, is_filter=True)\n'
    events.write_text(events.read_text().replace(mark, added + mark))
    script = """if True:
        import json, numpy as np
        from recipe_codes import Code
        from recipe_decoder.engine import event_batch, event_buffer
        from recipe_decoder.outputs.jsonlines import json_lines
        records = np.zeros(1, event_buffer.RECORD)
        records["vlan"], records["event"], records["path"] = 12, 1, 1
        batch = event_batch.EventBatch(records, np.ones(1, np.int32), Code("rs", 1), None)
        print(json_lines(batch).decode() + json.dumps(batch.events[0].as_dict()))"""
    compiled, plain = run(sys.executable, "-c", script, cwd=tmp_path).stdout.splitlines()
    assert compiled == plain
    assert json.loads(plain)["vlan"] == 12
    unpack_stored("store-v2", tmp_path)
    changed = "env", f"PYTHONPATH={tmp_path}"
    with Collector(tmp_path, "--retention", 36_500, wrapper=changed) as collector:
        collector.send([json.loads(plain)])
        found = run(*changed, *command("collector", "flows", "--vlan", 12, "--json", "--url", collector.url)).stdout
        assert json.loads(found) == [json.loads(plain)]
        assert collector.request("/openapi.json")[1].count("Its tag.") > 1
