"""One random network without us, and then with us in each mode."""

from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from recipe_agent import Mode, load_switch, unload_switch
from tests.support.codes import code_of
from tests.support.differential.network import IDS, Network
from tests.support.differential.traffic import Run
from tests.support.lab import Lab
from tests.support.listener import listening

LEGS = {"eth1": "leg1", "eth2": "leg2"}


class Setting(NamedTuple):
    scheme: str
    wire: int
    mode: Mode

    @property
    def code(self):
        return code_of(self.scheme, 8, wire=self.wire)

    @property
    def takes_edge(self):
        return self.mode.carrier == "option" or not self.code.counts_hops

    def __str__(self):
        mode = self.mode
        return f"{self.scheme} wire {self.wire} {mode.hook} {mode.carrier}-{mode.protocol}" + " forward" * mode.forward


SETTINGS = [
    Setting("rs", 1, Mode()),
    Setting("rs", 1, Mode("option")),
    Setting("rs", 1, Mode(forward=True)),
    Setting("dense", 1, Mode("option", "d", forward=True)),
    Setting("dense", 1, Mode(hook="tc")),
    Setting("rs", 1, Mode("option", hook="tc")),
    Setting("rs", 2, Mode(hook="tc")),
    Setting("rs", 2, Mode("option", hook="tc")),
    Setting("dense", 2, Mode(forward=True)),
    Setting("rs", 2, Mode("option")),
]


def placements(network, setting):
    """For each switch: its node, its devices, and its edge and egress ports."""
    design = network.design
    entrance = ("first", ["near"]) if design.first_is_switch else ("router", network.arrival)
    for node in IDS if design.first_is_switch else list(IDS)[1:]:
        edge = entrance[1] if design.edge and setting.takes_edge and node == entrance[0] else []
        yield node, network.devices[node], edge, ["far"] * (design.reports_at_egress and node in LEGS.values())


@contextmanager
def todays_product(network, setting):
    """Yields a list, which afterwards holds the source port and the path of each confirmation."""
    nodes, code, confirmed = network.nodes, setting.code, []
    with ExitStack() as stack:
        for node, devices, edge, egress in placements(network, setting):
            load_switch(code, IDS[node], devices, setting.mode, netns=nodes[node], edge=edge, egress=egress)
            stack.callback(unload_switch, netns=nodes[node])
        places = (
            [(leg, ["far"]) for leg in LEGS.values()]
            if network.design.reports_at_egress
            else [("receiver", list(LEGS))]
        )
        listeners = [
            stack.enter_context(listening(nodes[node], code, devices, setting.mode.hook)) for node, devices in places
        ]
        yield confirmed
        events = (event for listener in listeners for event in listener.finish())
        confirmed += [(event.sport, event.path) for event in events if event.event in ("confirmed", "changed")]


def must_be_traced(design, setting, flow):
    """Whether the manual promises a path for the flow."""
    on_ipid = setting.mode.carrier == "ipid"
    if flow.kind not in ("small", "stream") or (on_ipid and flow.family == 6):
        return False
    if design.edge and setting.takes_edge:  # Else a switch in mid-path has to guess whether it is the first.
        return not on_ipid or not (design.resets_ttl or design.sender_ttl in (65, 66))
    return design.first_is_switch and design.sender_ttl in (64, 128) and not (on_ipid and design.resets_ttl)


def _faults(design, setting, expected, run, outcomes, confirmed):
    for flow, outcome in ((flow, outcomes[flow]) for flow in expected):
        if outcome.delivered != expected[flow].delivered:
            yield "traffic lost", flow
        elif outcome.ways != expected[flow].ways:
            yield "another way", flow, outcome.ways, expected[flow].ways
    if design.reports_at_egress and run.options_seen:
        yield "option leaked", run.options_seen
    paths = [(flow, path) for sport, path in confirmed if (flow := run.flow_of(sport))]
    for flow, path in paths:
        start = (IDS["first"],) * design.first_is_switch + (IDS["router"],)
        if path not in {(*start, IDS[LEGS[port]]) for port, *_ in outcomes[flow].ways}:
            yield "wrong path", flow, path
    for flow in expected.keys() - {flow for flow, _ in paths}:
        if outcomes[flow].ways and must_be_traced(design, setting, flow):
            yield "no path", flow


def compare(design, settings, product=todays_product):
    """Each fault as its kind, the setting and the details; and how many paths were confirmed."""
    faults, paths = [], 0
    with Lab() as lab:
        network = Network(lab, design)
        lab.run(network.nodes["sender"], "sh", "-c", "echo 0 0 > /proc/sys/net/ipv4/ping_group_range")
        for number in (0, 1):  # The first only teaches the routers their neighbours.
            with Run(network, number) as run:
                expected = run.send()
        broken = [flow for flow, outcome in expected.items() if flow.proto != "udp" and not outcome.delivered]
        assert len(broken) <= 2, f"{broken} fail without us in {design}"
        expected = {flow: outcome for flow, outcome in expected.items() if flow not in broken}
        for number, setting in enumerate(settings, 2):
            with product(network, setting) as confirmed, Run(network, number) as run:
                outcomes = run.send()
            faults += [
                (kind, str(setting), *rest)
                for kind, *rest in _faults(design, setting, expected, run, outcomes, confirmed)
            ]
            paths += len(confirmed)
    return faults, paths
