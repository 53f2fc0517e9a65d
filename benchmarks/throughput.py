"""iperf3 through five routers: the kernel, XDP forwarding alone, and XDP forwarding with tracing."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

from benchmarks.measure import Row, Target, code_file, interleave
from recipe_agent import Mode
from recipe_ebpf import programs
from tests.support.codes import code_of
from tests.support.lab import EMPTY, Chain, Lab, attach_to

OFFLOADED, KERNEL, BARE, TRACING = "kernel, offloads on", "kernel", "XDP forwarding alone", "XDP forwarding, traced"


def _take_redirects(namespace: str, device: str) -> None:
    attach_to(namespace, device, EMPTY.load({}))


def _iperf(chain: Chain, *options: object) -> dict[str, dict[str, float]]:
    output = chain.lab.run(chain.src, "iperf3", "--json", "-A0,1", "--client", chain.target[4], *options).stdout
    return json.loads(output)["end"]


def _gigabits(chain: Chain) -> float:
    """Many short runs follow a machine's changing speed better than a few long ones."""
    return _iperf(chain, "--bytes", "100M")["sum_received"]["bits_per_second"] / 1e9


def _thousand_packets(chain: Chain) -> float:
    payload = 64 - 4 - 14 - 20 - 8  # Less the frame check sequence and the headers.
    received = _iperf(chain, "--time", 1, "--udp", "--length", payload, "--bitrate", 0)["sum_received"]
    return received["bits_per_second"] / 8 / payload / 1000


def measure(folder: Path) -> Iterator[Row]:
    code = code_of("qps", 8)
    with Lab() as offloaded, Lab() as kernel, Lab() as bare, Lab() as tracing:
        labs = {OFFLOADED: offloaded, KERNEL: kernel, BARE: bare, TRACING: tracing}
        chains = {name: Chain(lab, 5) for name, lab in labs.items()}
        offloaded.run(chains[OFFLOADED].src, "ethtool", "-K", "right", "tx", "on")
        offloaded.run(chains[OFFLOADED].dst, "ethtool", "-K", "left", "tx", "on")
        with patch.object(programs, "load_switch_program", partial(programs.load_switch_program, encode=False)):
            chains[BARE].load(code, Mode(forward=True))
        path = chains[TRACING].load(code, Mode(forward=True))
        for name in (BARE, TRACING):
            _take_redirects(chains[name].src, "right")
        _take_redirects(chains[BARE].dst, "left")
        events = tracing.decoder(chains[TRACING].dst, code_file(folder, "qps", 8))
        for chain in chains.values():
            chain.lab.iperf_server(chain.dst)

        for traffic, unit, rate, rounds in (
            ("TCP", "Gb/s", _gigabits, 101),
            ("64-byte UDP", "kpps", _thousand_packets, 9),
        ):
            samples = interleave({name: partial(rate, chain) for name, chain in chains.items()}, rounds)
            events.seen += events.decoder.poll(0)
            rows = {name: Row(f"{traffic}: {name}", unit, values) for name, values in samples.items()}
            rows[OFFLOADED].baseline = rows[BARE].baseline = rows[KERNEL]
            yield from (rows[name] for name in (KERNEL, OFFLOADED, BARE))
            for baseline, least in ((KERNEL, 1.15), (BARE, 0.93)):
                target = Target(least) if traffic == "TCP" else None
                yield Row(rows[TRACING].name, unit, samples[TRACING], rows[baseline], target)
        assert {tuple(event["path"]) for event in events.stop() if event["event"] == "confirmed"} == {tuple(path)}
        assert not any(chains[BARE].counters(2)["action"].values())
