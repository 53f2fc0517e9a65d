"""Codewords in, path events out. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from recipe_codes.lazy import exports
from recipe_decoder.limits import Limits

if TYPE_CHECKING:
    from recipe_decoder.api import Decoder, read_capture
    from recipe_decoder.events import Event
    from recipe_decoder.observation import Observation

__all__ = ["Decoder", "Event", "Limits", "Observation", "read_capture"]

__getattr__ = exports(
    __name__, {"api": ["Decoder", "read_capture"], "events": ["Event"], "observation": ["Observation"]}
)
