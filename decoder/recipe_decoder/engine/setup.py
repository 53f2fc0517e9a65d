"""What a source knows of the network behind it, so that a hint can fit it."""

from typing import TYPE_CHECKING, NamedTuple

from recipe_ebpf.carriers import Carrier

if TYPE_CHECKING:
    from recipe_codes.code import Code


class Setup(NamedTuple):
    code: "Code"
    carrier: Carrier
    has_lro: bool = False
