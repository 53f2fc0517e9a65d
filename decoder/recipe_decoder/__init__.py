"""Codewords in, path events out. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from recipe_common.lazy import exports
from recipe_decoder.engine.limits import Limits

if TYPE_CHECKING:
    from recipe_decoder.api import Decoder, read_capture
    from recipe_decoder.engine.tunnel_numbers import Tunnel
    from recipe_decoder.sources.observations import Observation
    from recipe_events.flows import Event, PathShare

__all__ = ["Decoder", "Event", "Limits", "Observation", "PathShare", "Tunnel", "read_capture"]

__getattr__ = exports(
    __name__,
    {
        ".api": ["Decoder", "read_capture"],
        "recipe_events.flows": ["Event", "PathShare"],
        ".engine.tunnel_numbers": ["Tunnel"],
        ".sources.observations": ["Observation"],
    },
)
