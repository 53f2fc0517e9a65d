"""A sender's queue that stalls or overflows is no loss of the cable's."""

import time
from itertools import count, product

import numpy as np
import pytest

from tests.support.reports import Switch, carry, during, send_reports

ALWAYS, REPORTS = (-15, 165), 16
ABOUT_TO_WRAP = 2**32 - 20
PHASES = (0, 0), (4, 0), (0, 6.5)  # By which the sender's and the receiver's reports are late.


def paused(start, end):
    return lambda times, sizes: (end - times) * ((times > start) & (times < end))


def stories(share):
    """The queue drops `share` of the packets."""
    return {
        "overflows": {"overflow": during(43, 97, share)},
        "pauses as it overflows": {"overflow": during(43, 97, share), "delay": paused(58.5, 60.5)},
        "pauses and then overflows": {"overflow": during(60.1, 97, share), "delay": paused(58.5, 60.5)},
        "pauses for several reports": {"overflow": during(48, 97, share), "delay": paused(47, 82)},
        "pauses until it is full": {"overflow": during(46, 104, 1), "delay": paused(45, 104)},
        "pauses and falls idle": {
            "overflow": during(60.1, 97, share),
            "delay": paused(56.6, 62),
            "seconds": (15, 61.5),
        },
        "pauses before a lossy cable": {
            "overflow": during(60.1, 97, share),
            "delay": paused(58.5, 62),
            "loss": during(43, 97, 0.02),
        },
        "overflows only in a lost report": {"overflow": during(52, 58, share), "lost_reports": [(6,), ()]},
        "overflows in many lost reports": {"overflow": during(43, 97, share), "lost_reports": [range(5, 12), ()]},
        "overflows unheard of by the far end": {"overflow": during(43, 97, share), "lost_reports": [(), range(5, 12)]},
        "overflows before a lossy cable, with lost reports": {
            "overflow": during(43, 97, share),
            "loss": during(43, 127, 0.02),
            "lost_reports": [(5, 6), (8, 9)],
        },
    }


@pytest.fixture(scope="module")
def told(collector, size):
    """For each story: what each of its cables lost, what was counted, and the kinds that were blamed."""
    rng, zero, ids, links, reports = np.random.default_rng(0), time.time() - 158, count(1), [], []
    for share, phases in product(size([0.05, 0.5], [0.005, 0.05, 0.5, 0.99] * 3), PHASES):
        for story, link in stories(share).items():
            near, far = (
                Switch(f"s{(number := next(ids))}", number, phase=phase, lost_reports=lost, own_total=ABOUT_TO_WRAP)
                for phase, lost in zip(phases, link.pop("lost_reports", [(), ()]), strict=True)
            )
            links.append((story, (near.id, far.id), carry(rng, near, far, **{"seconds": ALWAYS} | link)))
            carry(rng, far, near, ALWAYS, 30)
            reports += (one for switch in (near, far) for one in switch.reports(zero, REPORTS))
    send_reports(collector, sorted(reports, key=lambda one: one["number"]))
    counted = {tuple(row["link"]): row["lost"] for row in collector.ask("counts", limit=9999)}
    blamed = collector.ask("blame", limit=9999)
    return [
        (story, lost, counted[link], {row["kind"] for row in blamed if tuple(row["link"]) == link})
        for story, link, lost in links
    ]


@pytest.mark.parametrize("story", stories(0))
def test_only_what_the_cable_lost_is_counted_and_blamed(told, story):
    found = [one[1:] for one in told if one[0] == story]
    assert len(found) >= len(PHASES)
    for lost, counted, kinds in found:
        assert (counted, kinds - {"slow"}) == (lost, {"loss"} if lost else set())
