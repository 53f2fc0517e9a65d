"""Switches by name, where a topology gives them one."""

from collections.abc import Iterable
from contextlib import suppress

from recipe_common.errors import RecipeError, UsageError
from recipe_topology.model import Topology
from recipe_topology.switch_id import parse_switch_id


class Names:
    def __init__(self, topology: Topology | None) -> None:
        self.topology = topology
        self._ids = {node.name: node.id for node in topology.switches if node.id} if topology else {}
        self._names: dict[int | None, str] = {switch_id: name for name, switch_id in self._ids.items()}
        if topology and not self._ids:
            raise RecipeError(f"{topology.name} gives no switch an ID; add them, or leave the topology out")

    def of(self, path: Iterable[int | None]) -> list[str | None]:
        return list(map(self._names.get, path))

    def id_of(self, text: str) -> int:
        """A name comes before an ID that is spelled alike, unless "id:" stands in front."""
        if text in self._ids and not text.startswith("id:"):
            return self._ids[text]
        with suppress(UsageError):
            if 0 < (switch_id := parse_switch_id(text.removeprefix("id:"))) < 2**64:
                return switch_id
        if text in self._ids:
            return self._ids[text]
        other = "a name from the topology" if self.topology else "run the collector with --topology to use names"
        raise UsageError(f"there is no switch {text[:60]!r}; give its ID, or {other}")
