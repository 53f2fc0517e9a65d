"""Traces as text."""

import shutil
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean

from recipe_events.flows import REASONS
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


def _heading(group: Sequence[Trace]) -> str:
    first = group[0]
    verdict = "correct" if first.correct else "WRONG" if first.shares or (first.path and not first.true_shares) else ""
    flows = f"{len(group)} {first.proto.upper()} flow{'s' * (len(group) != 1)}"
    return f"{flows} from {first.src} to {first.dst}: {verdict or 'NOT RECOVERED'}"


def _sprayed_lines(group: Sequence[Trace]) -> Iterator[str]:
    """With the mean of the flows' shares."""
    true = {tuple(path): share for path, share in group[0].true_shares or ()}
    found = [{tuple(path): share for path, share in trace.shares or ()} for trace in group]
    yield "  recovered  true   path"
    for path in true | found[0]:
        yield f"  {fmean(one.get(path, 0) for one in found):9.1%} {true.get(path, 0):6.1%}  {' '.join(map(str, path))}"
    if not found[0]:
        yield "  Only an rs code can tell the paths of a flow that is sprayed packet by packet."


def summarise(traces: Sequence[Trace]) -> Iterator[str]:
    """Flows with the same outcome share an entry."""
    groups = defaultdict(list)
    for trace in traces:
        true, found = (frozenset(tuple(path) for path, _ in pairs or ()) for pairs in (trace.true_shares, trace.shares))
        outcome = (
            (true, found, trace.correct) if true else (tuple(trace.true_path), tuple(trace.path or ()), trace.reason)
        )
        groups[outcome].append(trace)
    for group in sorted(groups.values(), key=len, reverse=True):
        first = group[0]
        yield _heading(group)
        if first.true_shares:
            yield from _sprayed_lines(group)
            continue
        yield from _path_lines("recovered", first.path)
        yield from _path_lines("true path", first.true_path)
        yield f"  {'packets':11}{_cost(group)}"
