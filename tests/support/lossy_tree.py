"""A simulated fat tree whose links lose packets, and what its decoders would report."""

from dataclasses import dataclass

import numpy as np

from recipe_collector.findings.inference.counts import Counts, Paths
from recipe_collector.findings.inference.detections import detect
from recipe_collector.intake.traffic import address_hash
from tests.support.collector import traffic

MOST_BACKGROUND = 1e-4
MEAN_PACKETS, TAIL = 500, 1.2  # Flow sizes are Pareto.
SECOND = 10**6


@dataclass
class Flows:
    """Each path is five switches, with zeros where it is shorter. Hosts are numbered from 0, and switches from 1."""

    paths: np.ndarray
    senders: np.ndarray
    receivers: np.ndarray
    sent: np.ndarray
    rates: np.ndarray

    @property
    def links(self):
        """As one number each, or 0."""
        return np.where(self.paths[:, 1:] > 0, self.paths[:, :-1] << 16 | self.paths[:, 1:], 0)

    def add_fault(self, link, rate):
        self.rates += rate * (self.links == link[0] << 16 | link[1]).any(axis=1)

    def lose(self, rng):
        return rng.binomial(self.sent, self.rates)


def draw_flows(rng, count, ports=12, most_background=MOST_BACKGROUND):
    """Between random hosts, by ECMP. Every link has a background loss of its own, those of the hosts too."""
    half = ports // 2
    edges, hosts = ports * half, ports * half * half
    senders = rng.integers(hosts, size=count)
    receivers = (senders + rng.integers(1, hosts, size=count)) % hosts
    (first, last), (up, across) = (senders // half, receivers // half), rng.integers(half, size=(2, count))
    rising, falling = (edges + edge // half * half + up for edge in (first, last))
    paths = 1 + np.stack([first, rising, 2 * edges + up * half + across, falling, last], axis=1)
    in_pod = rising == falling
    paths[in_pod, 2], paths[in_pod, 3:] = paths[in_pod, 4], 0
    paths[first == last, 1:] = 0
    sent = np.ceil(MEAN_PACKETS * (TAIL - 1) / TAIL * (1 + rng.pareto(TAIL, count))).astype(np.int64)
    of_hosts = rng.uniform(0, most_background, (2, hosts))
    flows = Flows(paths, senders, receivers, sent, of_hosts[0, senders] + of_hosts[1, receivers])
    links, which = np.unique(flows.links, return_inverse=True)
    flows.rates += (rng.uniform(0, most_background, len(links)) * (links > 0))[which.reshape(count, -1)].sum(axis=1)
    return flows


def break_links(rng, flows, count, least, most):
    """Returns the rate of each link."""
    chosen = rng.choice(np.setdiff1d(flows.links, [0]), count, replace=False).tolist()
    faults = {divmod(link, 1 << 16): rng.uniform(least, most) for link in chosen}
    for link, rate in faults.items():
        flows.add_fault(link, rate)
    return faults


def break_hosts(rng, flows, count, least, most):
    """Each loses on its own link in one direction. Returns the rate of each, by its address."""
    faults = {}
    for host in rng.choice(np.unique(flows.senders), count, replace=False).tolist():
        faults[address_of(host)] = rate = rng.uniform(least, most)
        flows.rates += rate * ((flows.senders if rng.random() < 0.5 else flows.receivers) == host)
    return faults


def address_of(host):
    return f"10.0.{host >> 8}.{host & 255}"


def trouble_flows(rng, flows, share=0.01, rate=0.02):
    flows.rates += rate * (rng.random(len(flows.sent)) < share)


CASES = {
    "8 links at 0.2 to 2%": (20_000, (0.002, 0.02), False),
    "8 links at 0.05 to 0.2%, five times the flows": (100_000, (0.0005, 0.002), False),
    "as the first, and 1% of flows lose 2%": (20_000, (0.002, 0.02), True),
}


def draw_case(seed, count, rates, has_trouble):
    """The flows, what each lost, and the bad links."""
    rng = np.random.default_rng(seed)
    flows = draw_flows(rng, count)
    faults = break_links(rng, flows, 8, *rates) if rates else {}
    if has_trouble:
        trouble_flows(rng, flows)
    return flows, flows.lose(rng), faults


def events_of(flows, lost, time):
    """As a decoder on each receiver would give them, but with an event for each flow."""
    for number, (path, sender, receiver, sent, missing) in enumerate(
        zip(
            *(column.tolist() for column in (flows.paths, flows.senders, flows.receivers, flows.sent, lost)),
            strict=True,
        )
    ):
        src, dst = address_of(sender), address_of(receiver)
        counts = {"packets": sent - missing, "lost": missing}
        hurt = [{"src": src, "dst": dst, "sport": number % 65536, "dport": 80} | counts] * (missing > 0)
        yield traffic(filter(None, path), **counts, flows=1, lossy_flows=len(hurt), time=time) | {
            "sender": src,
            "receiver": dst,
            "hurt": hurt,
        }


def by_path(flows, lost):
    """Each path once, and its flows, packets sent and lost, and flows that lost any."""
    keys = flows.paths @ (1 << 12 * np.arange(5))
    firsts, which = np.unique(keys, return_index=True, return_inverse=True)[1:]
    return flows.paths[firsts], [
        np.bincount(which, column) for column in (np.ones(len(lost)), flows.sent, lost, lost > 0)
    ]


def findings_of(flows, lost):
    """From one interval, and with no more than the counts."""
    paths, amounts = by_path(flows, lost)
    network = Paths(paths[paths > 0].astype(np.uint64), (paths > 0).sum(axis=1))
    times, unknown = np.zeros(len(paths), np.int64), np.zeros((3, len(paths)), np.uint64)
    counts = Counts(np.arange(len(paths)), times, times + 10 * SECOND, *amounts, *unknown)
    return detect(network, counts, lambda rows: [[]] * len(rows))


def blamed(flows, lost):
    """Links as pairs, and switches as tuples of one."""
    found = [finding.places for finding in findings_of(flows, lost) if finding.is_in_network]
    return {place.switches for places in found for place in places if place.kind == places[0].kind}


def draw_case_with_hosts(seed, ports=14, flows_for_a_host=100):
    """Near Flock's traces: 686 hosts, and of eight bad links most are a host's own."""
    rng = np.random.default_rng(seed)
    flows, links = draw_flows(rng, flows_for_a_host * ports**3 // 4, ports), rng.integers(1, 5)
    faults = break_links(rng, flows, links, 0.002, 0.02) | break_hosts(rng, flows, 8 - links, 0.002, 0.02)
    return flows, flows.lose(rng), faults


def blamed_with_hosts(flows, lost):
    """From an event for each path and receiver, which names its busiest flow's sender. Hosts come as addresses."""
    keys = (flows.paths @ (1 << 10 * np.arange(5))) << 12 | flows.receivers
    order = np.lexsort((-flows.sent, keys))
    _, starts, sizes = np.unique(keys[order], return_index=True, return_counts=True)
    busiest, amounts = order[starts], (np.ones(len(lost)), flows.sent, lost, lost > 0)
    paths, path = np.unique(flows.paths[busiest], axis=0, return_inverse=True)
    path = path.reshape(-1)  # numpy 2.0.0 gives a column.
    network = Paths(paths[paths > 0].astype(np.uint64), (paths > 0).sum(axis=1))
    hashes = np.array([address_hash(address_of(host)) for host in range(flows.senders.max() + 2)], np.uint64)
    sums, times = (
        [np.add.reduceat(one[order].astype(float), starts) for one in amounts],
        np.zeros(len(starts), np.int64),
    )
    worst = np.where(sums[2] > 0, starts + 1, 0).astype(np.uint64) << np.uint64(32)
    ends = hashes[flows.senders[busiest]], hashes[flows.receivers[busiest]]

    def hurt(row):
        own = [flow for flow in order[starts[row] : starts[row] + sizes[row]] if lost[flow]]
        return [{"src": address_of(flows.senders[one]), "dst": address_of(flows.receivers[one])} for one in own[:5]]

    counts = Counts(path, times, times + 10 * SECOND, *sums, worst, *ends)
    findings = detect(network, counts, lambda rows: list(map(hurt, rows)))
    places = (
        [one.host] if one.host else [p.switches for p in one.places if p.kind == one.places[0].kind] for one in findings
    )
    return {place for some in places for place in some}


def f1(found, faults):
    return 2 * len(set(found) & set(faults)) / (len(found) + len(faults))
