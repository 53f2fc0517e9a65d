"""The collector's own Prometheus metrics."""

from collections.abc import Iterator, Mapping

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from recipe_collector.collector import Collector
from recipe_collector.questions.kinds import FINDING_KINDS
from recipe_collector.questions.names import Names
from recipe_collector.web.peers import DROP_CAUSES, Peers
from recipe_common.errors import RecipeError

_COUNTERS = {
    "events": "Events acknowledged, copies included.",
    "skipped": "Lines of a type that is not stored.",
    "ahead": "Events that were stored with a time in the future.",
    "batches": "Batches acknowledged.",
}
_STATUSES = 400, 401, 403, 404, 405, 408, 413, 422, 500, 503, 507  # They start at 0, so that the first one shows.


def _counter(name: str, description: str, value: float) -> Metric:
    return CounterMetricFamily(f"recipe_collector_{name}", description, value)


def _gauge(name: str, description: str, value: float) -> Metric:
    return GaugeMetricFamily(f"recipe_collector_{name}", description, value)


def _labelled(
    family: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    about: str,
    label: str,
    values: Mapping[str, float],
) -> Metric:
    metric = family(f"recipe_collector_{name}", about, labels=[label])
    for key, value in values.items():
        metric.add_metric([key], value)
    return metric


def _of_decoders(collector: Collector, names: Names) -> Iterator[Metric]:
    rows = collector.decoders()
    calling = [row for row in rows if not row["silent"]]
    states = {"calling": len(calling), "silent": len(rows) - len(calling)}
    yield _labelled(GaugeMetricFamily, "decoders", "Decoders that have called.", "state", states)
    wrong = sum(bool(row["wrong_clock"]) for row in calling)
    yield _gauge("wrong_clocks", "Calling decoders whose clock differs from the collector's.", wrong)


def _of_suspects(collector: Collector, names: Names) -> Iterator[Metric]:
    about = "The share of packets that a link or switch is found to lose now."
    suspects = GaugeMetricFamily("recipe_collector_suspect_loss_ratio", about, labels=["from", "to", "switch"])
    for row in collector.suspects.recent():
        if FINDING_KINDS[row["kind"]].is_loss:
            ids = [*row["link"], None] if row["place"] == "link" else [None, None, row["switch"]]
            named = zip(names.of(ids), ids, strict=True)
            suspects.add_metric([name or str(one or "") for name, one in named], row["loss_now"])
    yield suspects


def collect(collector: Collector, names: Names, peers: Peers) -> Iterator[Metric]:
    for name, description in _COUNTERS.items():
        yield _counter(name, description, collector.counts[name])
    yield _counter("inserts", "Groups of batches stored.", collector.gatherer.inserts)
    yield _gauge("pause_seconds", "What senders are told to wait between batches.", collector.callers.pause)
    refusals = {str(status): peers.refusals[status] for status in sorted({*_STATUSES, *list(peers.refusals)})}
    yield _labelled(CounterMetricFamily, "refusals", "Requests refused.", "status", refusals)
    yield _gauge("connections", "Open connections.", len(peers.open))
    dropped = {cause: peers.dropped[cause] for cause in DROP_CAUSES}
    yield _labelled(CounterMetricFamily, "dropped_connections", "Connections that it has ended.", "cause", dropped)
    if (size := collector.retention.bytes) is not None:
        yield _gauge("store_bytes", "The events' size on disk, on the fullest server.", size)
    yield _counter("size_cuts", "Times that events were dropped for --max-size.", collector.retention.cuts_for_size)
    failing = {chore.name: bool(chore.trouble) for chore in collector.chores}
    for name, metrics_of in (("decoders", _of_decoders), ("blame", _of_suspects)):
        try:
            yield from metrics_of(collector, names)
            failing[name] = False
        except RecipeError:
            failing[name] = True
    yield _labelled(GaugeMetricFamily, "failing", "1 if that work failed at its last try.", "work", failing)
