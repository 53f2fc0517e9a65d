"""A router on which BPF_PROG_TEST_RUN has real ports and routes to look up."""

from recipe_ebpf.installed import PortFlag
from recipe_ebpf.interfaces import list_interfaces, select
from recipe_ebpf.netns import entered
from recipe_ebpf.programs import load_switch_program
from tests.support.packets import IN_MAC, NEXT_MAC, OUT_MAC

PASS, REDIRECT = 2, 4


class Rig:
    def __init__(self, lab):
        self.namespace = lab.namespace("rig", forwarding=True)
        for name, mac, net in (("in", IN_MAC, 1), ("out", OUT_MAC, 2)):
            lab.ip(
                self.namespace,
                f"link add name {name} index {400 * net} address {mac} type veth peer name {name}-peer",
                f"link set dev {name}-peer up",
                f"link set dev {name} up",
                f"addr add 10.{net}.0.1/24 dev {name}",
                f"addr add fd0{net}::1/64 dev {name}",
                *(f"neigh add {address} lladdr {NEXT_MAC} dev {name}" for address in (f"10.{net}.0.2", f"fd0{net}::2")),
            )
        with entered(self.namespace):
            self.ingress, self.egress = select(list_interfaces(), ["in", "out"])

    def switch(self, code, switch_id, mode, edge=False, egress=False, **options):
        switch = load_switch_program(code, switch_id, mode, has_edge=edge, has_egress=egress, **options)
        if "ports" in switch.maps:
            switch.set_port(self.ingress.index, self.ingress.mac, PortFlag.EDGE * edge)
            switch.set_port(self.egress.index, self.egress.mac, PortFlag.EGRESS * egress | PortFlag.TAKES_REDIRECT)
        return switch

    def run(self, installed, frames, repeat=1):
        with entered(self.namespace):
            return [installed.program.test_run(frame, self.ingress.index, repeat) for frame in frames]

    def run_one(self, installed, frame):
        """The result, and the names of the counters that it raised."""
        before = installed.counters()
        (result,) = self.run(installed, [frame])
        after = installed.counters()
        return result, {name for group in after for name in after[group] if after[group][name] > before[group][name]}
