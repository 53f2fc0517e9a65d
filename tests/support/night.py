"""A bad night on a diamond of four switches, as a collector hears of it."""

import json
import time

import numpy as np

from tests.support.collector import event, stamp
from tests.support.reports import INTERVAL, Switch, carry, drops, during, send_reports

HUGE = 2**64 - 1
MARKUP = "<img src=x onerror=alert(1)>"
SWITCHES = {"left": 1, "upper": 2, MARKUP: HUGE, "right": 4}
LINKS = [["left", "upper"], ["left", MARKUP], ["upper", "right"], [MARKUP, "right"]]
REPORTS, LOSS_BEGINS, REROUTE, MOVED = 31, 100, 150, 70


def topology_file(folder):
    network = {"version": 1, "switches": {name: {"id": one} for name, one in SWITCHES.items()}, "links": LINKS}
    (folder / "network.yaml").write_text(json.dumps(network))
    return folder / "network.yaml"


def tell(collector):
    """left > upper loses more and more, and right > upper everything. Returns when the five minutes began."""
    zero, rng = (time.time() // INTERVAL - REPORTS + 1) * INTERVAL, np.random.default_rng(0)
    left, upper, right = Switch("left", 1), Switch("upper", 2), Switch("right", 4)
    seconds = -15, REPORTS * INTERVAL
    carry(
        rng,
        left,
        upper,
        seconds,
        loss=lambda times, sizes: np.maximum(times - LOSS_BEGINS + 20, 0) / 2000 * (times > LOSS_BEGINS),
    )
    carry(rng, upper, left, seconds)
    carry(rng, upper, right, seconds)
    carry(rng, right, upper, seconds, loss=during(250, 999, 1))
    upper.extra = {5: {"drops": [drops("ttl_expired", 7, port="eth0", is_unusual=False)]}}
    reports = (one for switch in (left, upper, right) for one in switch.reports(zero, REPORTS))
    send_reports(collector, sorted(reports, key=lambda one: one["number"]))
    events = [event(port, [1, 2, 4], time=stamp(zero + port / 10)) for port in range(100)]
    events += [
        event(port, [1, HUGE, 4], "changed", stamp(zero + REROUTE + port / 50), previous=[1, 2, 4])
        for port in range(MOVED)
    ]
    events += [event(500, [], "incomplete", stamp(zero + 9), reason="too_few_marks", ended=True)]
    events += [event(443, [4, 2, 1], time=stamp(zero + 1), src="10.0.9.2", dst="10.0.1.2", dport=7)]
    collector.send(
        events,
        Recipe_Decoder="host",
        Recipe_Untraced="df_clear=12",
        Recipe_Clock_Offset="0",
        Recipe_Clock_Correction="0",
    )
    return zero
