"""Taking and reporting measurements."""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, TypeVar

from recipe_codes import save_code
from tests.support.codes import code_of

Sample = TypeVar("Sample")


class Target(NamedTuple):
    """A bound on the ratio to the baseline if the row has one, else on the median."""

    least: float = 0
    most: float = float("inf")

    def __str__(self) -> str:
        return f">= {self.least:g}" if self.least else f"<= {self.most:g}"


@dataclass
class Row:
    name: str
    unit: str
    samples: list[float]
    baseline: "Row | None" = None
    target: Target | None = None

    def as_dict(self) -> dict[str, Any]:
        """A ratio is the median over the rounds, so that the machine's drift cancels."""
        middle = median(self.samples)
        pairs = zip(self.samples, self.baseline.samples, strict=True) if self.baseline else ()
        ratio = median(ours / theirs for ours, theirs in pairs) if self.baseline else None
        return {
            "name": self.name,
            "unit": self.unit,
            "median": middle,
            "min": min(self.samples),
            "max": max(self.samples),
            "samples": self.samples,
            "baseline": self.baseline and self.baseline.name,
            "ratio": ratio,
            "target": self.target and str(self.target),
            "met": self.target and self.target.least <= (middle if ratio is None else ratio) <= self.target.most,
        }


def interleave(contenders: Mapping[str, Callable[[], Sample]], rounds: int) -> dict[str, list[Sample]]:
    """Each round runs every contender once, in an order that alternates."""
    samples: dict[str, list[Sample]] = {name: [] for name in contenders}
    for number in range(rounds):
        for name in list(contenders)[:: (-1) ** number]:
            samples[name].append(contenders[name]())
    return samples


class Usage(NamedTuple):
    seconds: float
    megabytes: float  # The peak resident set.


def use(arguments: Iterable[object], output: Path = Path(os.devnull)) -> Usage:
    """Run a command, which must succeed. GNU time takes the peak: a child of ours would start from our own."""
    with open(output, "wb") as out, tempfile.NamedTemporaryFile("r") as peak:
        start = time.perf_counter()
        command = ["time", "-f", "%M", "-o", peak.name, *map(str, arguments)]
        done = subprocess.run(command, stdout=out, stderr=subprocess.PIPE, text=True, check=False)
        seconds = time.perf_counter() - start
        if done.returncode:
            raise RuntimeError(f"{command} failed: {done.stderr}")
        return Usage(seconds, int(peak.read()) / 1000)


def code_file(folder: Path, scheme: str, max_hops: int, wire: int = 1) -> Path:
    path = folder / f"{scheme}{max_hops}-{wire}.code"
    save_code(code_of(scheme, max_hops, wire=wire), path)
    return path
