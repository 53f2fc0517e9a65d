"""What a testbed keeps on disk. It lists its namespaces before making any, so `down` works after a crash."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from recipe_common.console import working
from recipe_common.errors import RecipeError
from recipe_common.files import take_lock, write_atomically

ROOT = Path("/run/recipe-testbed")
DEFAULT_NAME = "recipe"
VERSION = 1
_PATIENCE_SECONDS = 1.5  # For another command.
_REROUTING_SECONDS = 120  # For a flapping link, whose change of routes takes long in a large network.
CODE, TOPOLOGY, TRACES, _STATE, _CHANGING = "code", "topology.yaml", "traces.json", "state.json", "changing.lock"


@dataclass
class State:
    name: str
    source: str
    token: str
    namespaces: list[str]
    mode: dict[str, object]
    ready: bool = False
    down: list[list[str]] = field(default_factory=list)
    loss: list[tuple[str, str, float]] = field(default_factory=list)
    version: int = VERSION
    sprays: dict[str, dict[str, int]] = field(default_factory=dict)
    one_way_loss: list[tuple[str, str, float]] = field(default_factory=list)  # In place of `loss`, in that direction.
    switch_loss: dict[str, float] = field(default_factory=dict)
    injected: list[dict[str, Any]] = field(default_factory=list)  # Each an `Injection`.
    overlay: bool = False

    def losses(self, neighbours: Mapping[str, Sequence[str]]) -> dict[tuple[str, str], float]:
        """By direction. A switch loses its share of whatever it sends."""
        found = {way: share for one, other, share in self.loss for way in ((one, other), (other, one))}
        found |= {(one, other): share for one, other, share in self.one_way_loss}
        for node, share in self.switch_loss.items():
            found |= {(node, other): 1 - (1 - share) * (1 - found.get((node, other), 0)) for other in neighbours[node]}
        return found

    @property
    def folder(self) -> Path:
        return ROOT / self.name

    def save(self) -> None:
        write_atomically(self.folder / _STATE, json.dumps(asdict(self)).encode())


def names() -> list[str]:
    return sorted(folder.name for folder in ROOT.glob("*"))


def read_state(name: str) -> State | None:
    try:
        return State(**json.loads((ROOT / name / _STATE).read_text()))
    except FileNotFoundError:
        return None
    except (ValueError, TypeError):
        raise RecipeError(
            f"{ROOT / name / _STATE} is damaged; delete the namespaces named {name}.* and then that folder"
        ) from None


def ready_state(name: str) -> State:
    state = read_state(name)
    if state is None:
        others = f", or give --name {' or '.join(names())}" if set(names()) - {name} else ""
        raise RecipeError(f"no testbed named {name} is up; run `recipe-testbed up`{others}")
    if not state.ready:
        raise RecipeError(
            f"testbed {name} is only half made; wait for `up`, or run `recipe-testbed down --name {name}`"
        )
    return state


@contextmanager
def _lock(name: str, file: str, seconds: float) -> Iterator[bool]:
    """Yields whether it was had in that time. Without `file`, the lock is the testbed's folder."""
    try:
        handle = os.open(ROOT / name / file, os.O_RDONLY | (os.O_CREAT if file else 0), 0o600)
    except FileNotFoundError:
        raise RecipeError(f"no testbed named {name} is up; run `recipe-testbed up`") from None
    try:
        yield take_lock(handle, seconds)
    finally:
        os.close(handle)


@contextmanager
def locked(name: str) -> Iterator[None]:
    """One command at a time may change a testbed. It waits for a flapping link to finish its change."""
    with ExitStack() as held:
        if not held.enter_context(_lock(name, "", _PATIENCE_SECONDS)):
            raise RecipeError(f"another command is changing testbed {name}; wait for it to end")
        with working("waiting for a flapping link to change its routes"):
            if not held.enter_context(_lock(name, _CHANGING, _REROUTING_SECONDS)):
                raise RecipeError(f"a flapping link of testbed {name} hangs; end the process recipe_testbed.flapping")
        yield


@contextmanager
def between_commands(name: str) -> Iterator[bool]:
    """For a flapping link. Yields whether it may change the testbed: not while a command does, or waits to."""
    with _lock(name, _CHANGING, 0) as may_change:
        with _lock(name, "", 0) as has_no_command:
            is_free = may_change and has_no_command
        yield is_free
