"""The questions behind the page: series, groups of changes, the ways between two addresses, and the map."""

import random
import time
from itertools import pairwise

import pytest

from recipe_collector.findings.moves import Change
from recipe_collector.questions.reroutes import group_changes
from tests.support import night
from tests.support.collector import STORES, Collector, event, stamp, store_options, traffic
from tests.support.commands import invoke


@pytest.fixture(scope="module", params=STORES)
def collector(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    with (
        store_options(request.param, folder) as options,
        Collector(folder, "--topology", night.topology_file(folder), *options) as started,
    ):
        started.zero = night.tell(started)
        yield started


def total(rows, name):
    return sum(row[name] or 0 for row in rows)


@pytest.mark.parametrize("steps", [4, 100])
@pytest.mark.parametrize("place", [{}, {"link": ["left", "upper"]}, {"through": "right"}], ids=str)
def test_a_series_adds_up_to_the_counts_at_any_step(collector, place, steps):
    rows, counts = collector.ask("series", since="1h", limit=steps, **place), collector.ask("counts", **place)
    assert len(rows) <= steps
    assert (total(rows, "packets"), total(rows, "lost")) == (total(counts, "packets"), total(counts, "lost"))
    assert total(rows, "changes") == night.MOVED
    assert {row["source"] for row in rows} <= {"counts", None}


def test_a_links_series_shows_its_rate_and_when_its_loss_began(collector):
    rows = [row for row in collector.ask("series", link=["left", "upper"]) if row["compared"]]
    assert all(row["bits_per_second"] == pytest.approx(200 * 8 * (52 + 600 + 1500) / 3, rel=0.15) for row in rows)
    assert next(row["time"] for row in rows if row["lost"]) == stamp(collector.zero + night.LOSS_BEGINS)
    assert rows[-1]["loss"] > 3 * rows[11]["loss"] > 0
    assert rows[-1]["delay"] == pytest.approx(1e-4, rel=0.2)
    assert [row["drops"] for row in collector.ask("series", through="upper") if row["drops"]] == [{"ttl_expired": 7}]
    assert {row["kind"]: row["trend"] for row in collector.ask("blame")} == {"loss": "growing", "black_hole": "steady"}


def test_what_nobody_has_seen_is_not_zero(collector):
    rows = collector.ask("series", since="2020-01-01", until="2020-01-02")
    assert {value for row in rows for name, value in row.items() if name not in ("time", "seconds")} == {None}
    assert {row["loss"] for row in collector.ask("series", link=["left", night.MARKUP])} == {None}


def test_without_agents_a_series_is_from_the_decoders_and_a_copy_counts_once(tmp_path):
    start = time.time() // 10 * 10 - 100
    with Collector(tmp_path) as collector:
        for _ in range(2):
            collector.send(
                traffic(path, 990, 10, time=stamp(start + 10 * n)) for n in range(5) for path in ([1, 2], [3, 2])
            )
        rows = [row for row in collector.ask("series", through=1) if row["source"]]
        assert [(row["bits_per_second"], row["loss"], row["drops"]) for row in rows] == [(990 * 1200, 0.01, None)] * 5
        collector.send(event(1, [1, 2], vni=vni, tunnel="vxlan") for vni in (5, 6))
        assert [[row["vni"] for row in collector.ask("flows", vni=vni)] for vni in (5, 6)] == [[5], [6]]


def test_a_group_of_changes_opens_to_just_its_flows(collector):
    (group,) = collector.ask("reroutes")
    assert (group["flows"], group["move"], group["names"]) == (night.MOVED, "left", ["left", "upper"])
    its_time = {"since": group["first"], "until": group["last"]}
    assert len(collector.ask("changes", left=group["link"], **its_time)) == night.MOVED
    assert collector.ask("changes", joined=group["link"], **its_time) == []


def change(seconds, before, after, flows=1):
    before, after = (frozenset(pairwise(path)) for path in (before, after))
    return Change(round(seconds * 1e6), flows, before - after, after - before)


def test_a_flapping_link_is_named_each_time_though_its_flows_part_earlier():
    ways = [([leaf, 20, 30, 9], [leaf, 21, 31 + leaf % 2, 9]) for leaf in range(4)]
    changes = [change(30 * turn + leaf, *ways[leaf][:: (-1) ** turn], 5) for turn in range(6) for leaf in range(4)]
    rows, _ = group_changes(changes[::-1])
    assert [(row.move, row.link, row.flows, row.times) for row in rows] == [
        ("came back to", [20, 30], 20, 3),
        ("left", [20, 30], 20, 3),
    ] * 3


def test_every_change_is_in_a_group():
    rng = random.Random(0)
    changes = [change(number / 3, rng.sample(range(12), 4), rng.sample(range(12), 4)) for number in range(500)]
    rows, _ = group_changes(changes[::-1])
    for one in (one for one in changes if one.left or one.joined):
        own = (row for row in rows if tuple(row.link) in (one.left if row.move == "left" else one.joined))
        assert any(row.first <= stamp(one.time / 1e6) <= row.last for row in own)


def test_the_commands_give_the_same(collector):
    def table(*words, status=0):
        done = invoke("collector", *words, "--url", collector.url, status=status)
        return " ".join((done.stdout + done.stderr).split())

    ways = table("between", "10.0.1.2", "10.0.9.2")
    assert "there 1 100 1 left > upper eth0 > eth0" in ways
    assert "back 1 1 2 upper > left eth0 > eth0 0 0% 0.1 ms" in ways
    assert "both its ends have agents" in ways
    assert "run a decoder at the first" in table("between", "10.0.1.2", "192.0.2.0/24")
    assert "is no address" in table("between", "left", "right", status=1)
    assert "70 left left > upper 1" in table("reroutes")
    assert "ttl_expired 7" in table("series", "--through", "upper", "--limit", 30)
    assert "df_clear 12" in table("decoders")
