"""Which packets are traced. The scope travels in the code file, so that every party agrees on it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from recipe_common.errors import UsageError
from recipe_common.prefixes import Prefix, parse_prefix

PROTOCOLS = ("tcp", "udp", "icmp")
MAX_ENTRIES = 256
MIN_SAMPLE = 1e-6


def _parse_ports(text: str | int) -> tuple[int, int]:
    if match := re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", str(text).strip()):
        low, high = int(match[1]), int(match[2] or match[1])
        if low <= high <= 0xFFFF:
            return low, high
    raise UsageError(f"bad port {text!r}; give a port from 0 to 65535, or a range like 5000-5999")


@dataclass(frozen=True)
class Scope:
    """An empty list restricts nothing. A port matches at either end, and only in TCP and UDP."""

    src: tuple[Prefix, ...] = ()
    dst: tuple[Prefix, ...] = ()
    protocols: tuple[str, ...] = ()
    ports: tuple[tuple[int, int], ...] = ()
    sample: float = 1.0

    def __post_init__(self) -> None:
        if max(len(self.src), len(self.dst), len(self.ports)) > MAX_ENTRIES:
            raise UsageError(f"a scope takes at most {MAX_ENTRIES} entries of each kind; merge some")
        if unknown := set(self.protocols) - set(PROTOCOLS):
            raise UsageError(f"cannot trace protocol {min(unknown)!r}; choose from {', '.join(PROTOCOLS)}")
        if not MIN_SAMPLE <= self.sample <= 1:
            raise UsageError(f"the sampling rate is {self.sample}; give a share from {MIN_SAMPLE} to 1")

    @classmethod
    def parse(
        cls,
        src: Iterable[str] = (),
        dst: Iterable[str] = (),
        protocols: Iterable[str] = (),
        ports: Iterable[str] = (),
        sample: float = 1.0,
    ) -> "Scope":
        """Build a scope from text. Order and repetition make no difference."""
        return cls(
            src=tuple(sorted(set(map(parse_prefix, src)), key=str)),
            dst=tuple(sorted(set(map(parse_prefix, dst)), key=str)),
            protocols=tuple(sorted({str(protocol).lower() for protocol in protocols})),
            ports=tuple(sorted(set(map(_parse_ports, ports)))),
            sample=float(sample),
        )

    def as_dict(self) -> dict[str, Any]:
        """The arguments from which `parse` rebuilds this scope."""
        return {
            "src": list(map(str, self.src)),
            "dst": list(map(str, self.dst)),
            "protocols": list(self.protocols),
            "ports": [str(low) if low == high else f"{low}-{high}" for low, high in self.ports],
            "sample": self.sample,
        }

    def __str__(self) -> str:
        fields = self.as_dict()
        del fields["sample"]
        parts = [f"{name} {','.join(values)}" for name, values in fields.items() if values]
        if self.sample < 1:
            parts.append(f"sample {self.sample:g}")
        return "; ".join(parts) or "all packets"
