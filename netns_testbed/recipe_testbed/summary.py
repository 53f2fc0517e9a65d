"""Traces as text."""

import shutil
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean

from recipe_decoder.engine.events import REASONS
from recipe_testbed.tracing import Trace


def _path_lines(label: str, path: Sequence[int] | None) -> list[str]:
    text = " ".join(map(str, path)) if path else "none"
    width = max(shutil.get_terminal_size().columns, 40)
    return textwrap.wrap(text, width, initial_indent=f"  {label:11}", subsequent_indent=" " * 13)


def _cost(traces: Sequence[Trace]) -> str:
    parts = []
    for verb, counts in (
        ("decoded", [trace.packets for trace in traces if trace.packets]),
        ("confirmed", [trace.packets_to_confirm for trace in traces if trace.packets_to_confirm]),
    ):
        if counts:
            which = "" if len(counts) == len(traces) else f"{len(counts)} "
            mean = f"a mean of {fmean(counts):.1f}" if len(counts) > 1 else counts[0]
            parts.append(f"{which}{verb} after {mean}")
    reason = traces[0].reason
    return ", ".join(parts) or (REASONS[reason] if reason else "no codeword reached the decoder")


def summarise(traces: Sequence[Trace]) -> Iterator[str]:
    """Flows with the same outcome share an entry."""
    groups = defaultdict(list)
    for trace in traces:
        groups[tuple(trace.true_path), tuple(trace.path or ()), trace.reason].append(trace)
    for group in sorted(groups.values(), key=len, reverse=True):
        first = group[0]
        verdict = "correct" if first.correct else "WRONG" if first.path else "NOT RECOVERED"
        flows = f"{len(group)} {first.proto.upper()} flow{'s' * (len(group) != 1)}"
        yield f"{flows} from {first.src} to {first.dst}: {verdict}"
        yield from _path_lines("recovered", first.path)
        yield from _path_lines("true path", first.true_path)
        yield f"  {'packets':11}{_cost(group)}"
