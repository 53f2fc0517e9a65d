"""Evaluations as a table and as a plot."""

from collections.abc import Iterator, Sequence

from recipe_codes.evaluating.simulation import Evaluation
from recipe_common.files import FilePath

Results = Sequence[tuple[str, Evaluation]]  # Each with the name of its code.


def table_rows(results: Results) -> Iterator[Sequence[object]]:
    yield "code", "hops", "decoder", "mean", "95% interval", "median", "p99", "confirmed (mean)"
    for name, evaluation in results:
        row = evaluation.summary()
        if row["finished"]:
            confirmed = f"{row['confirmed_mean']:.1f}" if row["confirmed_mean"] else "-"
            interval = "{:.2f} to {:.2f}".format(*row["mean_ci"])
            figures = [f"{row['mean']:.2f}", interval, row["median"], row["p99"], confirmed]
        else:
            figures = ["-", f"unfinished at {row['limit']} packets", "-", "-", "-"]
        yield name, row["hops"], row["decoder"], *figures


def plot_results(results: Results, path: FilePath) -> None:
    """Packets against hops; or, for a single path length, the share of flows decoded against their length."""
    from recipe_codes.evaluating.plots import Panel, save_plot, share_curve

    finished = [(name, evaluation) for name, evaluation in results if len(evaluation.packets)]
    if len({evaluation.hops for _, evaluation in results}) == 1:
        longest = 2 * max((int(evaluation.packets.max()) for _, evaluation in finished), default=1)
        shares = {name: share_curve(evaluation.packets, longest) for name, evaluation in finished}
        title = f"{results[0][1].hops} hops"
        save_plot([Panel(title, "packets in the flow", "flows decoded (%)", shares, cumulative=True)], path)
        return
    panels = []
    for measure in ("mean", "p99"):
        curves: dict[str, tuple[list[float], list[float]]] = {}
        for name, evaluation in finished:
            hops, packets = curves.setdefault(name, ([], []))
            hops.append(evaluation.hops)
            packets.append(evaluation.summary()[measure])
        panels.append(Panel(measure, "hops", "packets to decode", curves))
    save_plot(panels, path)
