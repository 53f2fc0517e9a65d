"""`up` and `down`."""

import random
import secrets
import shutil
import signal
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from recipe_codes.limits import MAX_BLOCKS, PRIME
from recipe_common.errors import RecipeError, UsageError
from recipe_common.files import FilePath, write_atomically
from recipe_ebpf.kernel.netns import FOLDER
from recipe_ebpf.kernel.syscall import require_root
from recipe_ebpf.settings import Mode
from recipe_testbed import namespaces, state
from recipe_testbed.plan import Plan, check_name, with_routers
from recipe_testbed.state import State
from recipe_topology.model import Topology

if TYPE_CHECKING:
    from recipe_codes.code import Code

_DETOUR_HOPS = 6  # Room in a default code for the longer paths after a link fails.


@dataclass(frozen=True)
class Proposal:
    """A testbed that has passed every check that needs no root."""

    plan: Plan
    mode: Mode
    farthest: tuple[str, str, int]
    max_hops: int
    ttl: int


def propose(
    source: FilePath | Topology,
    name: str,
    code: "Code | None",
    mode: Mode,
    routers: Collection[str],
    rng: random.Random,
    overlay: bool = False,
) -> Proposal:
    from recipe_testbed.overlay import TUNNEL
    from recipe_topology.loading import load_topology
    from recipe_topology.routes import ShortestPaths, with_hosts

    if overlay and code and TUNNEL not in code.tunnels:
        raise UsageError("the code does not look into the overlay; design it with --wire 3 --tunnel vxlan")
    topology = source if isinstance(source, Topology) else load_topology(source)
    topology = with_routers(with_hosts(topology), routers)
    max_id = code.max_id if code else PRIME - 1
    for switch in topology.switches:
        if switch.id is not None and not 1 <= switch.id <= max_id:
            raise RecipeError(
                f"{topology.name}: {switch.name!r} has ID {switch.id}; choose from 1 to {max_id}, "
                "or give a --code with more fragments"
            )
    plan = Plan(name, topology.with_random_ids(max_id, rng), has_overlay=overlay)
    paths = ShortestPaths(plan.topology)
    src, dst, hops = paths.farthest()
    longest = f"{topology.name}: {hops} switches lie between {src!r} and {dst!r}"
    carrier_limit = mode.traits.most_hops or MAX_BLOCKS
    if code and hops > code.max_hops:
        raise RecipeError(f"{longest}, and the code covers {code.max_hops}; design one with --max-hops {hops}")
    if hops > carrier_limit:
        other = "use --carrier option" if hops <= MAX_BLOCKS else "use a smaller network"
        raise RecipeError(f"{longest}, and the {mode.carrier} carrier counts to {carrier_limit}; {other}")
    counts = plan.counts()
    has_detours = counts["links"] >= len(plan.forwarders)
    max_hops = min(hops + _DETOUR_HOPS * has_detours, carrier_limit)
    ttl = 64 if max_hops + counts["routers"] < 64 else 255
    return Proposal(plan, mode, (src, dst, hops), max_hops, ttl)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """A second Ctrl-C must not cut the clean-up after the first short."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _dismantle(name: str) -> list[int]:
    with _undisturbed():
        found = state.read_state(name)
        others = namespaces.end_processes(found.namespaces, found.token) if found else []
        namespaces.remove(found.namespaces if found else ())
        shutil.rmtree(state.ROOT / name)
        with suppress(OSError):
            state.ROOT.rmdir()  # Unless other testbeds are up.
        return others


def check_vacant(plan: Plan) -> None:
    require_root()
    if plan.name in state.names():
        raise RecipeError(
            f"testbed {plan.name} exists; run `recipe-testbed down --name {plan.name}`, or give another --name"
        )
    for namespace in map(plan.namespace, plan.topology.by_name):
        if (FOLDER / namespace).exists():
            raise RecipeError(f"a namespace named {namespace} exists and is not ours; give another --name")


def bring_up(proposal: Proposal, code: "Code", rng: random.Random) -> None:
    """All of it, or after an error or Ctrl-C none of it."""
    from recipe_codes.codefile import save_code
    from recipe_ebpf.programs import SwitchBuild
    from recipe_testbed.build import build
    from recipe_topology.yaml_format import format_topology

    plan = proposal.plan
    check_vacant(plan)
    SwitchBuild(code, proposal.mode).compile()
    names = [plan.namespace(node.name) for node in plan.topology.nodes]
    record = State(plan.name, plan.topology.name, secrets.token_hex(8), names, asdict(proposal.mode))
    record.overlay = plan.has_overlay
    record.folder.mkdir(parents=True)
    with state.locked(plan.name):
        try:
            record.save()
            save_code(code, record.folder / state.CODE)
            write_atomically(record.folder / state.TOPOLOGY, format_topology(plan.addressed()).encode())
            build(plan, code, proposal.mode, proposal.ttl, rng)
            record.ready = True
            record.save()
        except BaseException:
            _dismantle(plan.name)
            raise


def take_down(name: str) -> list[int] | None:
    """None if there was no such testbed; else the processes of others that were left running in it."""
    check_name(name)
    require_root()
    if name not in state.names():
        return None
    with state.locked(name):
        return _dismantle(name)
