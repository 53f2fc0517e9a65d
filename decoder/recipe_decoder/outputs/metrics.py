"""The daemon's Prometheus metrics. No label comes from a packet, so the series are a fixed few."""

from collections.abc import Iterable, Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from recipe_decoder.engine.tracker import Tracker
from recipe_events.flows import CAUSES, EVENTS, REASONS

_COUNTERS = {
    "codewords": "Codewords read from the ring buffer.",
    "ring_lost": "Codewords lost because the ring buffer was full.",
    "sampled_out": "Packets of confirmed flows that the kernel did not report.",
    "evictions": "Flows ended early to stay within the limits.",
    "expirations": "Flows ended for being idle.",
    "resumed": "Flows that woke for a packet or two, such as a keep-alive, and gave no event.",
    "withheld": "Flows of one packet that gave no event, as they came in a flood.",
    "loops": "Confirmed paths on which a switch appears twice.",
    "off_topology": "Confirmed paths with a switch or link that the topology lacks.",
    "pathless_packets": "Packets that --traffic left out, as their flow had no single confirmed path.",
    "segments_lost": "Reports of packets out of sequence that their ring buffer had no room for.",
    "spool_dropped": "Events that the spool had no room for.",
    "delivery_failures": "Attempts to reach the collector that failed.",
    "batches_refused": "Batches that the collector could not read.",
}
_GAUGES = {
    "spool_bytes": "Events that wait for the collector.",
    "flows": "Flows held now.",
    "max_flows": "The cap on flows.",
    "memory_bytes": "Memory in use for equations and paths.",
}


def collect(
    tracker: Tracker, devices: Iterable[str], values: dict[str, int], untraced: dict[str, int]
) -> Iterator[Metric]:
    tally = tracker.tally
    values |= {"loops": tally.loops, "off_topology": tally.off_topology, "max_flows": tracker.limits.max_flows}
    info = GaugeMetricFamily("recipe_decoder_info", "The code, and each interface.", labels=["fingerprint", "device"])
    for device in devices:
        info.add_metric([tracker.code.fingerprint, device], 1)
    yield info
    for kind, descriptions in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
        yield from (
            kind(f"recipe_decoder_{name}", text, values[name]) for name, text in descriptions.items() if name in values
        )
    events = [*(EVENTS if tracker.multipath else EVENTS[:-1]), *["traffic"] * ("pathless_packets" in values)]
    for name, label, keys, counts, description in (
        ("events", "event", events, tally.events, "Events, by type."),
        ("incomplete_flows", "reason", REASONS, tally.reasons, "Flows that gave no path, by reason."),
        ("incomplete_causes", "cause", CAUSES, tally.causes, "Those whose packets showed a cause."),
        ("untraced_packets", "reason", untraced, untraced, "Packets that arrived and could not be traced."),
    ):
        family = CounterMetricFamily(f"recipe_decoder_{name}", description, labels=[label])
        for key in keys:
            family.add_metric([key], counts[key])
        yield family
