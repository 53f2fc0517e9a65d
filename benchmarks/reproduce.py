"""`make reproduce`: the paper's four figures, and the packet counts that the docs quote."""

import time
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import click
import numpy as np

from recipe_codes import Code, design_code, evaluate_code, load_topology
from recipe_codes.design import code_from_xdd
from recipe_codes.evaluating.plots import Curve, Panel, save_plot, share_curve
from recipe_common.console import note

OUTPUT = Path("build/reproduce")
DIAMETERS = (36, 59, 118, 236)
TRIALS = 20_000
SCHEMES: dict[str, tuple[str, dict[str, Any]]] = {
    "QPS": ("qps", {}),
    "HRS": ("hrs", {}),
    "SS": ("ss", {}),
    "PINT": ("pint", {}),
    "PINT, tuned": ("pint", {"tune": True}),
    "dense": ("dense", {}),
    "rs": ("rs", {}),
}
PAPERS_SCHEMES = list(SCHEMES)[:5]
# Percent fewer packets than PINT at K = 36 and at K = 236, from the paper's evaluation.
PAPERS_GAINS = {"QPS": (32.2, 63.2), "HRS": (33.4, 66.7), "SS": (24.5, 58.8)}
PAPERS_HRS_LAG = {(59, 21): 7.6, (236, 78): 33.5}


@cache
def code(name: str, diameter: int) -> Code:
    start = time.monotonic()
    scheme, options = SCHEMES[name]
    designed = design_code(scheme, diameter, **options)
    note(f"designed {name} for K={diameter} in {time.monotonic() - start:.0f} s")
    return designed


@cache
def summary(name: str, diameter: int, hops: int, decoder: str = "peel") -> dict[str, Any]:
    return evaluate_code(code(name, diameter), hops, decoder=decoder, trials=TRIALS).summary()


def mean(name: str, diameter: int, hops: int | None = None, decoder: str = "peel") -> float:
    return summary(name, diameter, hops or diameter, decoder)["mean"]


def lengths(diameter: int) -> list[int]:
    return sorted({round(hops) for hops in np.linspace(1, diameter, 13)})


def efficiency(measure: str, label: str) -> Iterator[Panel]:
    for diameter in DIAMETERS:
        hops = lengths(diameter)
        curves = {name: (hops, [summary(name, diameter, k)[measure] for k in hops]) for name in PAPERS_SCHEMES}
        yield Panel(f"K = {diameter}", "path length k", label, curves)


def table_size() -> Iterator[Panel]:
    hrs, hops = code("HRS", 59), lengths(59)

    def means(sampled: Code, protocol: str) -> list[float]:
        return [evaluate_code(sampled, k, protocol=protocol, trials=5 * TRIALS).packets.mean() for k in hops]

    ideal = means(hrs, "d")
    tables = {rows: means(code_from_xdd("hrs", hrs.xdd, rows, 1, 0, None, {}), "t") for rows in (1000, 10_000, 30_000)}
    curves: dict[str, Curve] = {f"RECIPE-t, {rows:,} rows": (hops, values) for rows, values in tables.items()}
    excess = {name: (hops, list(100 * (np.divide(values, ideal) - 1))) for name, (_, values) in curves.items()}
    yield Panel("HRS, K = 59", "path length k", "mean packets", curves | {"RECIPE-d": (hops, ideal)})
    yield Panel("The same, against RECIPE-d", "path length k", "more packets (%)", excess)


def degrees() -> Iterator[Panel]:
    for diameter in DIAMETERS:
        curves = {name: (range(1, 12), code(name, diameter).xdd[-1, 1:12].tolist()) for name in ("QPS", "HRS", "SS")}
        yield Panel(f"K = {diameter}", "degree at the last hop", "probability", curves)


def short_flows(zoo: Path | None) -> Iterator[Panel]:
    networks = {"48-port fat tree, 5 switches": (load_topology("fat-tree:48"), 5)}
    if zoo:
        networks["Kentucky Datalink, 59 switches"] = load_topology(zoo / "Kdl.gml"), 59
    for title, (topology, hops) in networks.items():
        found = {name: evaluate_code(code(name, hops), decoder="gauss") for name in ("QPS", "PINT", "dense", "rs")}
        for name in ("QPS", "rs"):
            found[f"{name} with topology"] = hinted = evaluate_code(code(name, hops), topology=topology)
            note(f"{title}, {name} with topology: {hinted.summary()}")
        curves = {name: share_curve(result.packets, 18 * hops) for name, result in found.items()}
        yield Panel(title, "packets in the flow", "flows decoded (%)", curves, cumulative=True)


def print_markdown(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    click.echo(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        click.echo("| " + " | ".join(f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row) + " |")


def print_tables() -> None:
    rows = [[name, *(mean(name, diameter) for diameter in DIAMETERS)] for name in PAPERS_SCHEMES]
    rows += [
        [f"{name}, elimination", *(mean(name, k, k, "gauss") for k in DIAMETERS)] for name in ("QPS", "dense", "rs")
    ]
    print_markdown("Mean packets at k = K", ["code", *DIAMETERS], rows)

    rows = [
        [f"{name} against PINT, K = {diameter}", claim, 100 * (1 - mean(name, diameter) / mean("PINT", diameter))]
        for name, claims in PAPERS_GAINS.items()
        for diameter, claim in zip((36, 236), claims, strict=True)
    ]
    rows += [
        [
            f"QPS against HRS, K = {diameter}, k = {k}",
            claim,
            100 * (mean("HRS", diameter, k) / mean("QPS", diameter, k) - 1),
        ]
        for (diameter, k), claim in PAPERS_HRS_LAG.items()
    ]
    print_markdown("Advantage in percent", ["", "paper", "here"], rows)

    hops = (1, 2, 3, 5, 10, 36, 59)
    cell = "{mean:.1f} / {confirmed_mean:.1f}".format
    rows = [
        [name, *(cell(**summary(name, k, k, "gauss")) for k in hops)] for name in ("rs", "dense", "QPS", "HRS", "SS")
    ]
    print_markdown("Mean packets to decoded / to confirmed, at k = K", ["code", *hops], rows)


@click.command()
@click.option("--zoo", type=click.Path(exists=True, path_type=Path), help="A folder with Kdl.gml.")
def main(zoo: Path | None) -> None:
    start = time.monotonic()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for name, panels in (
        ("mean", efficiency("mean", "mean packets")),
        ("p99", efficiency("p99", "packets for 99% of flows")),
        ("table-size", table_size()),
        ("degrees", degrees()),
        ("short-flows", short_flows(zoo)),
    ):
        save_plot(list(panels), OUTPUT / f"{name}.png")
        note(f"wrote {OUTPUT / name}.png")
    print_tables()
    note(f"took {time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    main()
