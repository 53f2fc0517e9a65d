"""Where events go. An `Output` takes each batch of them, and knows nothing of the sources or the other outputs."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from recipe_decoder.engine.event_batch import EventBatch

Output = Callable[["EventBatch"], None]
