"""Line plots, in one style."""

import io
import warnings
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from recipe_codes.arrays import Ints
from recipe_common.errors import UsageError
from recipe_common.files import FilePath, check_writable, write_atomically

_FORMATS = ("png", "svg", "pdf")
_MARKERS = "osD^vPX*"
# Okabe and Ito's palette, which survives colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

Curve = tuple[Sequence[float], Sequence[float]]


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    curves: Mapping[str, Curve]
    cumulative: bool = False  # Shares by a count: steps, on a logarithmic axis.


def check_plot_path(path: FilePath) -> str:
    """The picture format that `path` asks for."""
    kind = Path(path).suffix[1:].lower()
    if kind not in _FORMATS:
        raise UsageError(f"cannot tell the picture format of {path}; end its name in .png, .svg or .pdf")
    check_writable(path)
    return kind


def share_curve(packets: Ints, longest: int) -> Curve:
    """For each flow length, the percentage of flows that needed no more packets than that."""
    lengths = np.arange(1, longest + 1)
    return lengths.tolist(), (100 * np.searchsorted(np.sort(packets), lengths, "right") / len(packets)).tolist()


def _draw(axes: Any, panel: Panel) -> None:
    style = {"drawstyle": "steps-post", "markersize": 0} if panel.cumulative else {"markersize": 4}
    lines = [
        axes.plot(*curve, color=colour, marker=marker if len(curve[0]) < 40 else "", **style)[0]
        for curve, colour, marker in zip(panel.curves.values(), cycle(_COLOURS), cycle(_MARKERS))
    ]
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    if panel.cumulative:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    else:
        axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(
        lines, list(panel.curves), fontsize=8, framealpha=0.9, loc="lower right" if panel.cumulative else "best"
    )


def save_plot(panels: Sequence[Panel], path: FilePath) -> None:
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    picture = io.BytesIO()
    # A label is the user's text: a dollar sign is no formula, and a missing glyph no cause for noise.
    with rc_context({"text.parse_math": False, "svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(6.4 if columns == 1 else 10.4, 3.9 * rows), layout="constrained")
        for place, panel in enumerate(panels, 1):
            _draw(figure.add_subplot(rows, columns, place), panel)
        figure.savefig(picture, format=check_plot_path(path), dpi=110)
    write_atomically(path, picture.getvalue())
