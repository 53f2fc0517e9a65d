"""From simulated reports to `counts` and `blame`. Each story has its own two switches, and all are told at once."""

import time
from datetime import datetime
from itertools import count

import numpy as np
import pytest

from recipe_collector.findings.links import MOST_LINKS
from tests.support.collector import STORES, Collector, stamp, store_options
from tests.support.reports import Switch, carry, during, send_reports

REPORTS, BUSY, ALWAYS = 16, (15, 125), (-15, 165)
RATES = [0.0001, 0.001, 0.01, 0.1, 0.6, 0.9, 1]


def reordering(rng, seconds):
    return lambda times, sizes: rng.exponential(seconds, len(times))


def stalls(rng):
    """A processor is held up now and then, with its share of the packets."""
    return lambda times, sizes: 0.05 * (times % 3 < 0.3) * rng.integers(2, size=len(times))


def growing_queue(times, sizes):
    return np.maximum(times - 50, 0) * 0.1


def large_only(times, sizes):
    return (sizes > 1400) & (times > 43)


def stories(rng):
    """By name: what sets the sender, the receiver and the link apart."""
    wrong_clocks = {"clock_offset": 3600, "drift": 40e-6}, {"clock_offset": -17, "drift": -40e-6}
    healthy = {
        "plain": ({}, {}, {}),
        "idle at first": ({}, {}, {"seconds": BUSY}),
        "next to idle": ({}, {}, {"rate": 0.2}),
        "wrong clocks": (*wrong_clocks, {}),
        "out of step": ({"phase": 4}, {}, {}),
        "out of step the other way": ({}, {"phase": 6.5}, {"seconds": BUSY}),
        "the sender reboots": ({"restarts": (33, 71.5, 75)}, {}, {}),
        "the receiver reboots": ({}, {"restarts": (33, 71.5, 75)}, {}),
        "both reboot": ({"restarts": (33,)}, {"restarts": (36,)}, {}),
        "lost reports": ({"lost_reports": (3, 7, 8)}, {"lost_reports": (5, 8, 9, 10, 11)}, {}),
        "reordered": ({}, {}, {"rate": 5000, "delay": reordering(rng, 0.0004)}),
        "stalls": ({}, {}, {"rate": 2000, "delay": stalls(rng)}),
        "one packet over and over": ({}, {}, {"digests": 7}),
        "a keep-alive": ({}, {}, {"digests": 7, "rate": 0.6}),
        "far away": ({}, {}, {"delay": lambda times, sizes: 0.3}),
    }
    lossy = {
        f"loses {rate}": ({}, {}, {"seconds": BUSY, "rate": max(200, 0.5 / rate), "loss": during(43, 97, rate)})
        for rate in RATES
    }
    last_packets = {"seconds": (15, 75), "loss": during(74.8, 75, 1)}
    lossy |= {
        "loses its last packets": ({}, {}, last_packets),
        "a hole from the first packet": ({}, {}, {"seconds": BUSY, "loss": during(0, 999, 1)}),
        "a hole from before the start": ({}, {}, {"loss": during(-99, 999, 1)}),
        "loses with lost reports": ({"lost_reports": (5,)}, {"lost_reports": (7, 8)}, {"loss": during(43, 97, 0.05)}),
        "loses with wrong clocks": (*wrong_clocks, {"loss": during(43, 97, 0.05)}),
        "loses out of step": ({"phase": 4}, {}, {"loss": during(43, 97, 0.05)}),
        "loses while reordered": (
            {},
            {},
            {"rate": 5000, "delay": reordering(rng, 0.0004), "loss": during(43, 97, 0.01)},
        ),
        "loses one packet over and over": ({}, {}, {"seconds": BUSY, "digests": 7, "loss": during(43, 97, 0.2)}),
        "large only": ({}, {}, {"loss": large_only}),
        "large only, whose flows stall": ({}, {}, {"loss": large_only, "large_until": 100}),
        "large only, for a while": ({}, {}, {"loss": lambda times, sizes: large_only(times, sizes) & (times < 100)}),
    }
    slow = {
        "5 ms": (*wrong_clocks, {"delay": during(43, 999, 0.005)}),
        "5 ms for a while": ({"phase": 3}, {}, {"delay": during(43, 97, 0.005)}),
        "a growing queue": ({}, {}, {"delay": growing_queue}),
        "three seconds": ({}, {}, {"delay": during(43, 999, 3)}),
    }
    gone = {
        "goes down": ({"downs": (75,)}, {}, last_packets),
        "is seen to go down a report later": ({"downs": (81,)}, {}, last_packets),
        "its sender stops": ({"lost_reports": range(9, REPORTS)}, {}, last_packets),
        "its receiver stops": ({}, {"lost_reports": range(9, REPORTS)}, last_packets),
    }
    return {"healthy": healthy, "lossy": lossy, "slow": slow, "gone": gone}


NAMES = {group: list(found) for group, found in stories(None).items()}


def moved(report, seconds):
    return report | {"time": stamp(datetime.fromisoformat(report["time"]).timestamp() + seconds)}


@pytest.fixture(scope="module", params=STORES)
def told(request, tmp_path_factory, size):
    """For each story and seed: what its link lost, its row of `counts`, and the rows of `blame` for either way."""
    folder, ids, links, reports = tmp_path_factory.mktemp("links"), count(1), {}, []
    seeds = size(2, 11)
    assert seeds * sum(len(NAMES[group]) for group in ("lossy", "slow", "gone")) <= MOST_LINKS, "blame would cut some"
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        for name, (sender, receiver, link) in {k: v for some in stories(rng).values() for k, v in some.items()}.items():
            near, far = (Switch(f"s{(number := next(ids))}", number, **how) for how in (sender, receiver))
            links[name, near.id, far.id] = carry(rng, near, far, **{"seconds": ALWAYS} | link)
            carry(rng, far, near, ALWAYS, 30)
            reports += (one for switch in (near, far) for one in switch.reports(0, REPORTS))
    with store_options(request.param, folder) as store, Collector(folder, *store) as collector:
        zero = time.time() - 158  # Only now: the simulation may take so long that no fault would still go on.
        send_reports(collector, (moved(one, zero) for one in sorted(reports, key=lambda one: one["number"])))
        counts = {tuple(row["link"]): row for row in collector.ask("counts", limit=9999)}
        blamed = collector.ask("blame", limit=9999)
        clipped = collector.ask("blame", since=stamp(zero + 75), limit=9999)

    def of(story, rows=blamed):
        found = [(lost, link) for (name, *link), lost in links.items() if name == story]
        return [(lost, counts[*link], [row for row in rows if set(row["link"]) == set(link)]) for lost, link in found]

    of.zero, of.clipped = zero, clipped
    return of


@pytest.mark.parametrize("story", NAMES["healthy"])
def test_a_healthy_link_is_not_blamed(told, story):
    for _, counted, blamed in told(story):
        assert blamed == [] and counted["compared"] > counted["packets"] / 2
        assert counted["lost"] <= 5 * (story in ("reordered", "stalls"))


@pytest.mark.parametrize(
    "story", [name for name in NAMES["lossy"] if "before the start" not in name and "large" not in name]
)
def test_the_count_is_within_two_percent_or_five_packets(told, story):
    for lost, counted, (row,) in told(story):
        assert counted["lost"] == pytest.approx(lost, rel=0.02, abs=5)
        strays = 4 if "reordered" in story else 0  # Before or after the incident.
        assert row["lost"] == pytest.approx(counted["lost"], abs=strays)
        assert (row["link"], row["ports"]) == (counted["link"], ["eth0", "eth0"])


@pytest.mark.parametrize("story", NAMES["gone"])
def test_what_was_under_way_as_a_link_went_is_counted_but_not_blamed(told, story):
    for lost, counted, blamed in told(story):
        assert (counted["lost"], blamed) == (lost, [])


@pytest.mark.parametrize("rate", RATES)
def test_a_loss_has_its_kind_rate_and_time(told, rate):
    for _, _, (row,) in told(f"loses {rate}"):
        assert (row["kind"], row["source"], row["start_seen"]) == (
            "black_hole" if rate == 1 else "loss",
            "counts",
            True,
        )
        assert row["loss"] == pytest.approx(rate, rel=0.005 if rate == 1 else 0.08 if rate >= 0.1 else 0.5)
        assert stamp(told.zero + 39) < row["since"] < stamp(told.zero + 61)
        assert row["ongoing"] is False or rate < 0.01


def test_a_fault_older_than_the_range_keeps_its_start_and_its_total(told):
    for (_, _, (whole,)), (_, _, (part,)) in zip(told("loses 0.1"), told("loses 0.1", told.clipped), strict=True):
        assert part == whole and part["start_seen"]


@pytest.mark.parametrize("story", ["a hole from the first packet", "a hole from before the start"])
def test_a_link_that_never_delivered_is_a_black_hole(told, story):
    for _, _, (row,) in told(story):
        assert (row["kind"], row["start_seen"]) == ("black_hole", False) and row["loss"] > 0.97


@pytest.mark.parametrize(
    ("story", "goes_on"),
    [("large only", True), ("large only, whose flows stall", True), ("large only, for a while", False)],
)
def test_a_link_that_loses_only_large_packets_has_an_mtu_hole_until_some_pass(told, story, goes_on):
    for _, _, (row,) in told(story):
        assert (row["kind"], row["too_big"], row["ongoing"], row["trend"]) == ("mtu", 1400, goes_on, None)
        assert "1400 bytes" in row["check"]


@pytest.mark.parametrize(
    ("story", "seconds", "goes_on"),
    [
        ("5 ms", 0.005, True),
        ("5 ms for a while", 0.005, False),
        ("a growing queue", 8.3, True),
        ("three seconds", 3, True),
    ],
)
def test_a_slow_link_is_named_in_its_direction_and_not_as_lossy(told, story, seconds, goes_on):
    for _, counted, (row,) in told(story):
        assert (row["kind"], row["link"], row["ongoing"], row["lost"]) == ("slow", counted["link"], goes_on, 0)
        assert row["extra_delay"] == pytest.approx(seconds, rel=0.2)
        assert counted["lost"] == 0
