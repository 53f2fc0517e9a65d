"""Send flows, and set what the decoder says beside what the kernels say."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from recipe_common.errors import UsageError
from recipe_testbed.decoder_process import decoder_process
from recipe_testbed.plan import Plan
from recipe_testbed.traffic import TCP_OVERHEAD, traffic
from recipe_testbed.truth import Flow, true_nodes

MAX_FLOWS = 20_000
MAX_PACKETS = 20_000
_PORTS = range(10_000, 32_768)  # Below the ephemeral ports.


@dataclass
class Trace:
    """`packets` is what decoding took, the paper's measure. `path` is None if none was recovered."""

    src: str
    dst: str
    proto: str
    sport: int
    dport: int
    true_path: list[int]
    path: list[int] | None = None
    packets: int | None = None
    confirmed: bool = False
    packets_to_confirm: int | None = None
    evidence: str | None = None
    reason: str | None = None

    @property
    def correct(self) -> bool:
        return self.path == self.true_path


def _record(trace: Trace, event: Mapping[str, Any]) -> None:
    if event["event"] == "incomplete":
        trace.reason = event["reason"]
        if not trace.confirmed:
            trace.path = trace.packets = trace.evidence = None
        return
    if event["path"] != trace.path:
        trace.path, trace.packets = event["path"], event["packets"]
    trace.evidence = event["evidence"]
    if event["event"] != "decoded":
        trace.confirmed, trace.packets_to_confirm, trace.reason = True, event["packets"], None


def trace_flows(
    plan: Plan,
    ends: tuple[str, str],
    family: int,
    proto: str,
    flows: int,
    packets: int | None,
    decoder_arguments: Sequence[str],
    environment: Mapping[str, str],
) -> list[Trace]:
    """Without `packets`, each flow goes on until its path is confirmed."""
    least = TCP_OVERHEAD if proto == "tcp" else 1
    if not 1 <= flows <= MAX_FLOWS:
        raise UsageError(f"cannot trace {flows} flows; choose from 1 to {MAX_FLOWS}")
    if packets is not None and not least <= packets <= MAX_PACKETS:
        raise UsageError(f"a {proto.upper()} flow cannot have {packets} packets; choose from {least} to {MAX_PACKETS}")
    source = str(plan.address(ends[0], family))
    with traffic(plan, *ends, family, proto) as flow_source:
        traces = {}
        for sport in random.sample(_PORTS, flows):
            nodes = true_nodes(plan, Flow(*ends, family, proto, sport, flow_source.dport))
            ids = (plan.topology.by_name[node].id for node in nodes)
            traces[sport] = Trace(*ends, proto, sport, flow_source.dport, [found for found in ids if found])
        settled: set[int] = set()

        def take(events: list[dict[str, Any]]) -> set[int]:
            for event in events:
                if (event["src"], event["proto"], event["dport"]) == (source, proto, flow_source.dport):
                    _record(traces[event["sport"]], event)
                    if event["event"] != "decoded":
                        settled.add(event["sport"])
            return settled if packets is None else set()

        with decoder_process(plan.namespace(ends[1]), decoder_arguments, environment) as decoder:
            flow_source.send(list(traces), packets or MAX_PACKETS, lambda seconds: take(decoder.poll(seconds)))
            take(decoder.stop())
    return list(traces.values())
