"""iperf3 through five routers: traced at each hook and wire, and with --forward, beside the kernel alone."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest.mock import patch

from benchmarks.measure import Row, Target, code_file, interleave
from recipe_agent import Mode
from recipe_ebpf import programs
from tests.support.codes import code_of
from tests.support.lab import EMPTY, Chain, Lab, attach_to

ROUNDS = 31
OFFLOADED, KERNEL, BARE, TRACING = "kernel, offloads on", "kernel", "XDP forwarding alone", "XDP forwarding, traced"


def _take_redirects(namespace: str, device: str) -> None:
    attach_to(namespace, device, EMPTY.load({}))


def _iperf(chain: Chain, *options: object) -> dict[str, dict[str, float]]:
    chain.lab.wait_for_port(chain.dst, 5201)  # The server closes its port for a moment after each run.
    output = chain.lab.run(chain.src, "iperf3", "--json", "-A0,1", "--client", chain.target[4], *options).stdout
    result = json.loads(output)
    assert "error" not in result, result["error"]
    return result["end"]


def _gigabits(chain: Chain, size: str = "100M") -> float:
    """Many short runs follow a machine's changing speed better than a few long ones."""
    return _iperf(chain, "--bytes", size)["sum_received"]["bits_per_second"] / 1e9


def _thousand_packets(chain: Chain) -> float:
    payload = 64 - 4 - 14 - 20 - 8  # Less the frame check sequence and the headers.
    received = _iperf(chain, "--time", 1, "--udp", "--length", payload, "--bitrate", 0)["sum_received"]
    return received["bits_per_second"] / 8 / payload / 1000


def _with_offloads(folder: Path) -> Iterator[Row]:
    """Every port as the kernel makes it, and a decoder on each traced chain."""
    settings = {
        "rs, wire 2, tc": ("rs", 2, "tc"),
        "qps, wire 2, tc": ("qps", 2, "tc"),
        "rs, wire 2, XDP": ("rs", 2, "xdp"),
        "qps, wire 1, XDP": ("qps", 1, "xdp"),
    }
    with ExitStack() as stack:
        chains = {name: Chain(stack.enter_context(Lab()), 5, offloads=True) for name in (OFFLOADED, *settings)}
        decoders = {}
        for name, (scheme, wire, hook) in settings.items():
            chain = chains[name]
            chain.load(code_of(scheme, 8, wire=wire), Mode(hook=hook))
            decoders[name] = chain.lab.decoder(chain.dst, code_file(folder, scheme, 8, wire), "--hook", hook)
        for chain in chains.values():
            chain.lab.iperf_server(chain.dst)

        def rate(name: str) -> float:
            if name in decoders:
                decoders[name].seen += decoders[name].decoder.poll(0)
            return _gigabits(chains[name], "50M" if "XDP" in name else "400M")

        samples = interleave({name: partial(rate, name) for name in chains}, ROUNDS)
        yield (kernel := Row(f"TCP: {OFFLOADED}", "Gb/s", samples[OFFLOADED]))
        for name, events in decoders.items():
            confirmed = [tuple(event["path"]) for event in events.stop() if event["event"] in ("confirmed", "changed")]
            assert len(confirmed) >= ROUNDS
            assert set(confirmed) == {tuple(chains[name].ids)}
            yield Row(
                f"TCP, offloads on: {name}", "Gb/s", samples[name], kernel, Target(0.85) if "tc" in name else None
            )


def measure(folder: Path) -> Iterator[Row]:
    yield from _with_offloads(folder)
    yield from _with_forwarding(folder)


def _with_forwarding(folder: Path) -> Iterator[Row]:
    """Senders compute their own checksums and segments, as they would on a wire."""
    code = code_of("qps", 8)
    with Lab() as kernel, Lab() as bare, Lab() as tracing:
        chains = {name: Chain(lab, 5) for name, lab in {KERNEL: kernel, BARE: bare, TRACING: tracing}.items()}
        with patch.object(programs, "SwitchBuild", partial(programs.SwitchBuild, encode=False)):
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
            rows[BARE].baseline = rows[KERNEL]
            yield from (rows[name] for name in (KERNEL, BARE))
            for baseline, least in ((KERNEL, 1.15), (BARE, 0.93)):
                target = Target(least) if traffic == "TCP" else None
                yield Row(rows[TRACING].name, unit, samples[TRACING], rows[baseline], target)
        assert {tuple(event["path"]) for event in events.stop() if event["event"] == "confirmed"} == {tuple(path)}
        assert not any(chains[BARE].counters(2)["action"].values())
