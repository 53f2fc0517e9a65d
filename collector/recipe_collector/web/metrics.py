"""The collector's own Prometheus metrics."""

from collections.abc import Iterator
from contextlib import suppress

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from recipe_collector.collector import Collector
from recipe_collector.questions.kinds import FINDING_KINDS
from recipe_common.errors import RecipeError

_COUNTERS = {
    "events": "Events acknowledged, copies included.",
    "skipped": "Lines of a type that is not stored.",
    "batches": "Batches acknowledged.",
}


def collect(collector: Collector) -> Iterator[Metric]:
    for name, description in _COUNTERS.items():
        yield CounterMetricFamily(f"recipe_collector_{name}", description, collector.counts[name])
    refusals = CounterMetricFamily("recipe_collector_refusals", "Batches and questions refused.", labels=["status"])
    for status in (400, 413, 422, 503, 507):
        refusals.add_metric([str(status)], collector.refusals[status])
    yield refusals
    with suppress(RecipeError):  # The refusals above show a store that fails.
        silences = [row["silent"] for row in collector.decoders()]
        decoders = GaugeMetricFamily("recipe_collector_decoders", "Decoders that have called.", labels=["state"])
        for state, is_silent in (("calling", False), ("silent", True)):
            decoders.add_metric([state], silences.count(is_silent))
        yield decoders
    with suppress(RecipeError):
        about = "The share of packets that a link or switch is found to lose now."
        suspects = GaugeMetricFamily("recipe_collector_suspect_loss_ratio", about, labels=["from", "to", "switch"])
        for row in collector.suspects.recent():
            if not FINDING_KINDS[row["kind"]].is_loss:
                continue
            ids = [*row["link"], None] if row["place"] == "link" else [None, None, row["switch"]]
            named = zip(collector.names.of(ids), ids, strict=True)
            suspects.add_metric([name or str(one or "") for name, one in named], row["loss"])
        yield suspects
