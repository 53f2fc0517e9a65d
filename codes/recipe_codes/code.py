"""A code: everything on which the switches and the decoder must agree."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from recipe_codes.arrays import Bytes, Floats
from recipe_codes.limits import FRAGMENTS, MAX_BLOCKS, MAX_ROWS, PRIME, WIRES
from recipe_codes.scope import Scope
from recipe_codes.tunnels import parse_tunnels
from recipe_codes.xdd import Apa, apa_from_xdd
from recipe_common.errors import UsageError


def check_shape(max_hops: int, fragments: int, rows: int | None = None, seed: int = 0) -> None:
    if not 0 <= seed < 1 << 64:
        raise UsageError(f"the seed {seed} is out of range; choose from 0 to 2^64 - 1")
    if fragments not in FRAGMENTS:
        raise UsageError(f"an ID cannot have {fragments} fragments; choose 1, 2 or 4")
    if not 1 <= max_hops * fragments <= MAX_BLOCKS:
        raise UsageError(
            f"cannot make a code for {max_hops} hops with {16 * fragments}-bit IDs; "
            f"choose from 1 to {MAX_BLOCKS // fragments} hops"
        )
    if rows is not None and not 1 <= rows <= MAX_ROWS:
        raise UsageError(f"an AVST cannot have {rows} rows; choose from 1 to {MAX_ROWS}")


def check_wire(wire: int) -> None:
    if wire not in WIRES:
        raise UsageError(f"there is no wire format {wire!r}; choose 1, 2 or 3")


def check_tunnels(scheme: str, wire: int, tunnels: Sequence[str]) -> None:
    if tunnels and wire < 3:
        raise UsageError("only wire 3 looks into tunnels; add --wire 3")
    if tunnels and scheme != "rs":
        raise UsageError(f"{scheme} needs the TTL to count hops, and no TTL counts a tunnel's; design an rs code")


def counts_hops(scheme: str, wire: int) -> bool:
    """Whether switches on ipid read their place from the TTL. With rs from wire 2 on, the decoder finds it."""
    return wire == 1 or scheme != "rs"


@dataclass(frozen=True, eq=False)
class Code:
    """Make one with `design_code`, `import_code` or `load_code`."""

    scheme: str
    max_hops: int
    fragments: int = 1
    seed: int = 0
    rows: int = 0
    xdd: Floats = field(default_factory=lambda: np.zeros((0, 0)), repr=False)
    packed_avst: Bytes = field(default_factory=lambda: np.zeros((0, 0), np.uint8), repr=False)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    scope: Scope = field(default_factory=Scope)
    wire: int = 1
    tunnels: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_wire(self.wire)
        object.__setattr__(self, "tunnels", parse_tunnels(self.tunnels))
        check_tunnels(self.scheme, self.wire, self.tunnels)

    @property
    def counts_hops(self) -> bool:
        return counts_hops(self.scheme, self.wire)

    @property
    def family(self) -> str:
        """`xor` for RECIPE codes, which have an XDD sequence and an AVST; `rs` has neither."""
        return "rs" if self.scheme == "rs" else "xor"

    @property
    def blocks(self) -> int:
        return self.max_hops * self.fragments

    @property
    def radix(self) -> int:
        """How many values a block can take."""
        return PRIME if self.family == "rs" else 1 << 16

    @property
    def max_id(self) -> int:
        return self.radix**self.fragments - 1

    @cached_property
    def apa(self) -> Apa:
        return apa_from_xdd(self.xdd)

    @cached_property
    def _coding_digest(self) -> bytes:
        shape = f"{self.family} {self.max_hops} {self.fragments} {self.seed} {self.rows}\n"
        shape += f"wire {self.wire}\n" if self.wire > 1 else ""
        shape += "".join(f"{tunnel}\n" for tunnel in self.tunnels)
        tables = self.xdd.astype("<f8").tobytes() + self.packed_avst.tobytes()
        return hashlib.sha256(shape.encode() + tables).digest()

    @property
    def salt(self) -> int:
        """Seeds the packet hash, so that marks made with another code look like noise."""
        return int.from_bytes(self._coding_digest[:8], "little")

    @cached_property
    def fingerprint(self) -> str:
        """Equal on two machines exactly when they trace the same packets in the same way."""
        scope = json.dumps(self.scope.as_dict(), sort_keys=True).encode()
        return hashlib.sha256(self._coding_digest + scope).hexdigest()[:16]

    def split_id(self, switch_id: int) -> list[int]:
        """The blocks that carry an ID, most significant first."""
        if not 1 <= switch_id <= self.max_id:
            wider = ", or design a code with more --fragments" if self.fragments < 4 and switch_id > 0 else ""
            raise UsageError(f"switch ID {switch_id} is out of range; choose from 1 to {self.max_id}{wider}")
        return [switch_id // self.radix**place % self.radix for place in reversed(range(self.fragments))]

    def join_ids(self, blocks: Sequence[int]) -> tuple[int, ...]:
        """The path that `blocks` spell."""
        path = list(blocks[:: self.fragments])
        for place in range(1, self.fragments):
            lower = blocks[place :: self.fragments]
            path = [high * self.radix + low for high, low in zip(path, lower, strict=True)]
        return tuple(path)
