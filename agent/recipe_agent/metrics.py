"""The switches' counters as Prometheus metrics, read from the kernel at each scrape."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from recipe_agent.status import switch_status
from recipe_common.errors import RecipeError

if TYPE_CHECKING:
    from recipe_agent.service import Service

# By group of counters: the metric's name, its label and its help.
_FAMILIES = {
    "action": ("encoded_packets", "action", "Packets encoded, by action."),
    "untraced": ("untraced_packets", "reason", "Packets forwarded without being encoded, by reason."),
    "option": ("options", "change", "Options inserted, removed, or found on an edge port."),
    "forwarding": ("forwarded_packets", "route", "Packets redirected in XDP, or left to the kernel and why."),
    "reported": ("reports", "outcome", "Codewords that an egress switch had for the decoder."),
}
_FACTS = ("id", "fingerprint", "carrier", "protocol", "forward")


def collect(netns: str | None) -> Iterator[Metric]:
    switches = switch_status(netns=netns)
    info = GaugeMetricFamily(
        "recipe_switch_info", "1 for each interface that runs a switch.", labels=[*_FACTS, "device", "xdp"]
    )
    for switch in switches:
        for device in switch.devices.items():
            info.add_metric([*(str(getattr(switch, fact)).lower() for fact in _FACTS), *device], 1)
    yield info
    for group, (name, label, description) in _FAMILIES.items():
        totals: Counter[tuple[str, str]] = Counter()
        for switch in switches:
            totals.update({(str(switch.id), key): count for key, count in switch.counters[group].items()})
        family = CounterMetricFamily(f"recipe_switch_{name}", description, labels=["id", label])
        for labels, count in totals.items():
            family.add_metric(labels, count)
        yield family


def collect_with_agent(service: "Service") -> Iterator[Metric]:
    """For `recipe-agent run`."""
    if not service.is_ready:
        return
    follower, counts = service.follower, service.counts
    with suppress(RecipeError):  # Its namespace has lost its name.
        yield from collect(follower.config.netns)
    ports = GaugeMetricFamily("recipe_agent_ports", "The ports that the file names, by state.", labels=["state"])
    for state, names in vars(follower.ports).items():
        ports.add_metric([state], len(names))
    yield ports
    yield GaugeMetricFamily("recipe_agent_file_refused", "1 if the last reload was refused.", service.is_stale)
    yield CounterMetricFamily("recipe_agent_reloads", "Times that the file was read again.", counts["reloads"])
    yield CounterMetricFamily("recipe_agent_overruns", "Times that netlink lost notices.", counts["overruns"])
    if reporter := service.reporter:
        totals = reporter.delivery.totals()
        yield CounterMetricFamily("recipe_agent_reports", "Reports for the collector.", reporter.reports)
        yield CounterMetricFamily(
            "recipe_agent_spool_dropped", "Reports that a full spool lost.", totals["spool_dropped"]
        )
        yield GaugeMetricFamily("recipe_agent_spool_bytes", "What waits for the collector.", totals["spool_bytes"])
