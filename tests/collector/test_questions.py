"""The answers beside a plain model of them, on chdb and on two shards of a server."""

import csv
import io
import json
import random
from collections import Counter
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address, ip_network
from itertools import pairwise

import pytest

from recipe_common.web_client import Service
from tests.support.collector import Collector, event, lines, traffic, two_shards
from tests.support.commands import invoke, invoke_json, refusal, wait_for

HUGE, HUGER = 2**53 + 1, 2**64 - 1
NAMES = {1: "edge", 2: "=cmd|' /C calc'!A0", 3: "<img src=x>", 4: "x'); DROP TABLE recipe.events; --", HUGE: "5"}
PATHS = [(1, 2, 4), (1, 3, 4), (1, 2, 3, 4), (4, 3, 1), (1, HUGE, 5), (1, HUGE - 1, HUGER), (5,), (1, 2, 1, 4)]
ADDRESSES = ["10.0.1.2", "10.0.1.200", "10.0.2.1", "192.0.2.255", "2001:db8::1", "2001:db8:1::", "fe80::1"]
START = datetime(2026, 3, 1, 22, tzinfo=UTC)


def stamp(seconds):
    return f"{START + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S.%fZ}"


def draw_events():
    rng, events = random.Random(16), []
    for number in range(3000):
        kind = rng.choice(["confirmed"] * 5 + ["decoded", "decoded", "changed", "incomplete", "multipath"])
        flow = {"src": rng.choice(ADDRESSES), "dst": rng.choice(ADDRESSES), "proto": rng.choice(["tcp", "udp", "icmp"])}
        made = event(
            number, rng.choice(PATHS), kind, stamp(5 * number + rng.random()), dport=rng.choice([53, 443]), **flow
        )
        if kind == "changed":
            made["previous"] = list(rng.choice(PATHS))
        if kind == "incomplete":
            made |= {"path": rng.choice([[], [None, 3]]), "reason": "too_few_packets"}
        if kind == "multipath":
            del made["path"]
            made["paths"] = [{"path": list(path), "share": 0.5} for path in rng.sample(PATHS, 2)]
            events.append(made | {"time": stamp(5 * number + 2)})  # A later report of the same flow.
        events.append(made)
    return events


EVENTS = draw_events()


@pytest.fixture(scope="module", params=["chdb", pytest.param("two shards", marks=pytest.mark.full)])
def collector(request, tmp_path_factory):
    """Every event has been sent twice, in other batches and with other spacing; on the cluster, to two collectors."""
    folder = tmp_path_factory.mktemp("questions")
    switches = {name: {"id": switch_id} for switch_id, name in NAMES.items()}
    (folder / "network.yaml").write_text(json.dumps({"version": 1, "switches": switches, "links": [["edge", "5"]]}))
    options = ["--topology", folder / "network.yaml"]
    with ExitStack() as stack:
        urls = stack.enter_context(two_shards(folder)) if request.param != "chdb" else []

        def start(urls):
            servers = [word for url in urls for word in ("--clickhouse", url)] + ["--cluster", "pair"] * bool(urls)
            return stack.enter_context(Collector(tmp_path_factory.mktemp("collector"), *options, *servers))

        first = start(urls)
        second = start(urls[::-1]) if urls else first
        for start_at in range(0, len(EVENTS), 700):
            first.send(EVENTS[start_at : start_at + 700])
        again = b"".join(json.dumps(one, separators=(",", ":")).encode() + b"\r\n" for one in EVENTS[::-1])
        assert second.request("/api/v1/events", again)[0] == 200
        for url in urls:
            assert int(Service(url).request("/", b"SELECT count() FROM recipe.events")) > 1000
        yield first


def paths_of(one):
    return [tuple(part["path"]) for part in one.get("paths", [one])]


def passes(
    one, path, through=(), link=None, since="0", until="9", port=None, proto=None, provisional=False, **prefixes
):
    ends = {"src": ["src"], "dst": ["dst"], "prefix": ["src", "dst"]}
    return (
        set(through) <= set(path)
        and (not link or tuple(link) in pairwise(path))
        and since <= one["time"] <= until
        and port in (None, one["sport"], one["dport"])
        and proto in (None, one["proto"])
        and one["event"] in ("confirmed", "changed", "multipath", *["decoded"] * provisional)
        and all(
            any(ip_address(one[end]) in ip_network(prefix) for end in ends[name]) for name, prefix in prefixes.items()
        )
    )


def as_asked(filters):
    return filters | {key: [f"id:{switch}" for switch in filters[key]] for key in ("through", "link") if key in filters}


def plain(events):
    """Without the names."""
    text = json.dumps(events)
    return json.loads(text, object_hook=lambda one: {key: one[key] for key in one if not key.endswith("names")})


FILTERS = [
    {},
    {"provisional": True},
    {"through": [3]},
    {"through": [1, HUGE]},
    {"through": [HUGER]},
    {"through": [77]},
    {"link": [3, 4]},
    {"link": [2, 1]},
    {"link": [HUGE - 1, HUGER]},
    {"since": stamp(7000), "until": stamp(7500)},
    {"since": EVENTS[99]["time"], "until": EVENTS[104]["time"], "provisional": True},
    {"src": "10.0.1.0/24", "dst": "2001:db8::/48"},
    {"prefix": "192.0.2.255", "proto": "udp"},
    {"prefix": "0.0.0.0/0", "port": 53},
    {"src": "::/0"},
    {"prefix": "::/8", "through": [3]},
    {"port": 1234, "provisional": True},
]


@pytest.mark.parametrize("filters", FILTERS, ids=lambda filters: ",".join(filters))
def test_each_answer_is_the_models(collector, filters):
    asked, latest_first = as_asked(filters) | {"limit": 9999}, sorted(EVENTS, key=lambda one: one["time"], reverse=True)
    matching = [one for one in latest_first if any(passes(one, path, **filters) for path in paths_of(one))]
    assert plain(collector.ask("flows", **asked)) == matching
    assert plain(collector.ask("flows", **asked | {"limit": 7})) == matching[:7]

    uses = {(one["sport"], path) for one in matching for path in paths_of(one) if passes(one, path, **filters)}
    flows = Counter(path for _, path in uses)
    paths = collector.ask("paths", **asked)
    assert [(tuple(row["path"]), row["flows"]) for row in paths] == sorted(
        flows.items(), key=lambda it: (-it[1], it[0])
    )
    any_way = {key: value for key, value in filters.items() if key not in ("through", "link")}
    all_uses = {(one["sport"], path) for one in EVENTS for path in paths_of(one) if passes(one, path, **any_way)}
    ends = Counter((path[0], path[-1]) for _, path in all_uses)
    for row in paths:
        between = ends[row["path"][0], row["path"][-1]]
        assert row["share"] == pytest.approx(row["flows"] / between, abs=1e-5)
    links = Counter(link for _, path in uses for link in pairwise(path))
    assert {tuple(row["link"]): row["flows"] for row in collector.ask("links", **asked)} == links
    switches = Counter(switch for _, path in uses for switch in set(path))
    assert {row["switch"]: row["flows"] for row in collector.ask("switches", **asked)} == switches

    changes = [one for one in latest_first if one["event"] == "changed"]
    moved = [one for one in changes if any(passes(one, one[path], **filters) for path in ("path", "previous"))]
    assert plain(collector.ask("changes", **asked)) == moved


def test_flows_without_a_path_come_only_when_asked_for(collector):
    found = invoke_json("collector", "flows", "--incomplete", "--limit", 9999, "--url", collector.url)
    assert len(found) == sum(one["event"] == "incomplete" for one in EVENTS)
    for form in ((), ("--csv",)):
        assert "too_few_packets" in invoke("collector", "flows", "--incomplete", *form, "--url", collector.url).stdout


@pytest.mark.parametrize("question", ["flows", "changes", "paths", "links", "switches"])
def test_pages_add_up_to_the_whole_answer(collector, question, monkeypatch):
    asked, whole = ("collector", question, "--url", collector.url), collector.ask(question, limit=9999)
    monkeypatch.setattr("recipe_collector.client._PAGE_ROWS", len(whole) // 3)
    monkeypatch.setattr("recipe_collector.limits.ROWS", len(whole) // 3)
    assert invoke_json(*asked, "--all") == whole
    assert invoke_json(*asked, "--limit", len(whole) - 1) == whole[:-1]
    text = collector.request(f"/api/v1/{question}?limit=9999&format=csv")[1]
    assert invoke(*asked, "--all", "--csv").stdout.splitlines() == text.splitlines()
    cursor = invoke(*asked, "--limit", 2).stderr.split()[-1]
    assert invoke_json(*asked, "--limit", 2, cursor) == whole[2:4]
    assert "add --csv or --json" in refusal(*asked, "--all", status=2)


def test_names_stand_for_switches_and_ids_stay_exact(collector):
    for switch_id, name in NAMES.items():
        by_name = invoke_json("collector", "paths", "--through", name, "--url", collector.url)
        assert by_name == collector.ask("paths", through=f"id:{switch_id}") != []
        assert all(row["names"] == list(map(NAMES.get, row["path"])) for row in by_name)
    assert collector.ask("links", link=["edge", "5"], ids="text")[0]["link"] == ["1", str(HUGE)]
    assert collector.ask("paths", through=" EDGE") == collector.ask("paths", through="edge")
    assert f"edge > {HUGE - 1} > {HUGER}" in invoke("collector", "flows", "--url", collector.url).stdout


def test_csv_keeps_names_as_text(collector):
    text = invoke("collector", "switches", "--csv", "--url", collector.url).stdout
    assert text.splitlines() == collector.request("/api/v1/switches?format=csv")[1].splitlines()
    cells = {row["switch"] for row in csv.DictReader(io.StringIO(text))}
    assert cells == {"edge", f"'{NAMES[2]}", NAMES[3], NAMES[4], "5", f"'{HUGE - 1}", f"'{HUGER}"}


HOSTILE = ["1' OR '1'='1", "1); DROP TABLE recipe.events; --", "<script>alert(1)</script>", "\\", "\x1b[2J", "9" * 99]


@pytest.mark.parametrize(
    "field", ["since", "until", "through", "link", "src", "dst", "prefix", "port", "proto", "limit", "cursor"]
)
def test_sql_and_markup_in_a_filter_are_refused_by_name(collector, field):
    for text in HOSTILE:
        values = [text, text] if field == "link" else [text]
        query = "&".join(f"{field}={''.join(f'%{byte:02X}' for byte in value.encode())}" for value in values)
        status, body = collector.request(f"/api/v1/paths?{query}")
        assert (status, "store" in body, "\\u001b" in body) == (400, False, False), body
    assert "no switch 'nowhere'" in refusal("collector", "flows", "--through", "nowhere", "--url", collector.url)


def test_sql_and_markup_in_an_event_or_a_decoders_name_stay_text(collector):
    for number, text in enumerate(HOSTILE):
        fields = dict.fromkeys(("proto", "carrier", "evidence", "reason", text), text)
        sent = event(number, [900], time="2020-01-01T00:00:00.000000Z", kind="incomplete", **fields)
        name = "".join(f"%{byte:02X}" for byte in text.encode())
        assert collector.request("/api/v1/events", lines([sent]), Recipe_Decoder=name)[0] == 200
        assert plain(collector.ask("incomplete", through="900", port=number)) == [sent]
        assert (
            "\x1b" not in invoke("collector", "flows", "--incomplete", "--through", 900, "--url", collector.url).stdout
        )
        for field in ("time", "src", "dst", "path"):
            assert collector.request("/api/v1/events", lines([sent | {field: text}]))[0] == 422
    wanted = {text.replace("\x1b", "\\x1b") for text in HOSTILE}
    wait_for(lambda: {row["decoder"] for row in collector.ask("decoders") if not row["silent"]} == wanted)


def test_a_cursor_reaches_all_events_that_share_a_time(collector, monkeypatch):
    collector.send(event(number, [901], time="2020-02-01T00:00:00Z") for number in range(250))
    monkeypatch.setattr("recipe_collector.client._PAGE_ROWS", 100)
    found = invoke_json("collector", "flows", "--through", 901, "--all", "--url", collector.url)
    assert sorted(one["sport"] for one in found) == list(range(250))


def test_paths_and_links_have_packets_and_bytes_only_where_they_are_known(collector):
    at = {"time": "2020-03-01T00:00:00Z"}
    counted = [traffic([902, 903], 5, **at), traffic([902, 903], 7, **at), traffic([904, 902, 903], 100, **at)]
    collector.send([event(1, [902, 903], **at), event(2, [902, 905], **at), *counted, *counted])

    def volumes(question, **filters):
        return [(row["packets"], row["bytes"]) for row in collector.ask(question, through=902, **filters)]

    assert volumes("paths") == [(12, 18_000), (None, None)]
    assert volumes("links") == [(112, 168_000), (None, None)]
    assert volumes("links", port=1) == [(None, None)]
