"""The live terminal view."""

import os
import select
import sys
import termios
import tty
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import localtime, strftime

from rich.cells import cell_len
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from recipe_common.console import printable
from recipe_decoder.control import Snapshot
from recipe_decoder.outputs.untraced import summary

_WIDE = 110  # From here on a flow and its path share a line.


def shorten(path: str, width: int) -> str:
    """Drop hops from the middle, since the ends say the most."""
    hops = path.split(" > ")
    for kept in range(min(len(hops) - 1, width // 4), 1, -1):
        if cell_len(path) <= width:
            break
        path = " > ".join([*hops[: kept - kept // 2], f"({len(hops) - kept} more)", *hops[-(kept // 2) :]])
    return path


def _entries(rows: Sequence[tuple[str, str, str]], width: int) -> list[list[str]]:
    """The lines for each (figures, subject, path)."""
    column = max((cell_len(subject) for _, subject, _ in rows), default=0)
    entries = []
    for figures, subject, path in rows:
        lead = f"{figures}  {subject:{column}}  "
        if width - len(lead) >= min(cell_len(path), _WIDE // 2):
            entries.append([lead + shorten(path, width - len(lead))])
        else:
            indent = " " * (len(figures) + 4)
            entries.append([lead, indent + shorten(path, width - len(indent))])
    return entries


def _share_rows(paths: Sequence[tuple[str, int | str, float, str]], width: int) -> list[list[str]]:
    entries, last = [], None
    for ends, flows, share, path in paths:
        lead = f"  {flows:6} {share:5.0%} {'#' * round(10 * share):10}  "
        entries.append([ends] * (ends != last) + [lead + shorten(path, width - len(lead))])
        last = ends
    return entries


def _change_rows(changes: Sequence[tuple[int, str, str, str]], width: int) -> list[list[str]]:
    return [
        [
            f"{strftime('%H:%M:%S', localtime(time_ns // 10**9))}  {flow}",
            f"     was  {shorten(before, width - 10)}",
            f"     now  {shorten(after, width - 10)}",
        ]
        for time_ns, flow, before, after in changes
    ]


def render(snapshot: Snapshot, width: int, height: int) -> RenderableType:
    totals = snapshot["totals"]
    lines = [
        (f"recipe-decoder on {snapshot['device']}, code {snapshot['code']}  (q quits)", "bold"),
        ("flows {flows}, confirmed {confirmed}, changes {changes}, evicted {evictions}".format(**totals), ""),
        ("codewords {codewords}, sampled out {sampled_out}, lost {ring_lost}".format(**totals), ""),
    ]
    if untraced := summary(snapshot["untraced"]):
        lines.append((f"untraced: {untraced}", ""))
    flows = [(f"{packets:8}", flow, path) for flow, packets, path in snapshot["flows"]]
    sections = {
        "PATHS: flows, and their share between the two hosts": _share_rows(snapshot["paths"], width),
        "RECENT CHANGES": _change_rows(snapshot["changes"], width),
        "FLOWS: codewords, flow, path": _entries(flows, width),
    }
    if sprayed := [(flow, "", share, path) for flow, share, path in snapshot.get("sprayed", ())]:
        sections = {"SPRAYED FLOWS: each path's share of the packets": _share_rows(sprayed, width)} | sections
    for left, (title, entries) in zip(range(len(sections), 0, -1), sections.items(), strict=True):
        room = (height - len(lines)) // left - 1
        lines.append((title.ljust(width), "reverse"))
        for entry in entries or [["  none yet"]]:
            if (room := room - len(entry)) < 0:
                break
            lines += [(line, "") for line in entry]
    return Group(*(Text(printable(line), style, no_wrap=True, overflow="ellipsis") for line, style in lines))


@contextmanager
def screen() -> Iterator[tuple[Callable[[Snapshot], None], Callable[[float], bool]]]:
    """Take the terminal over. Yields a function that draws, and one that waits and says whether q was pressed."""
    console = Console()
    keyboard = sys.stdin.fileno()
    settings = termios.tcgetattr(keyboard)

    def wants_to_quit(seconds: float) -> bool:
        return bool(select.select([keyboard], [], [], seconds)[0]) and os.read(keyboard, 1) in (b"q", b"Q", b"")

    try:
        tty.setcbreak(keyboard)
        with Live(console=console, screen=True, auto_refresh=False) as live:
            yield (lambda snapshot: live.update(render(snapshot, *console.size), refresh=True)), wants_to_quit
    finally:
        termios.tcsetattr(keyboard, termios.TCSADRAIN, settings)
