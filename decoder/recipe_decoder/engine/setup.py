"""What a source knows of the network behind it, so that a hint can fit it."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from recipe_codes.code import Code


class Setup(NamedTuple):
    code: "Code"
    on_option: bool = False
    has_lro: bool = False
