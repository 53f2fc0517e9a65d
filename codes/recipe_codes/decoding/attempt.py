"""One attempt at a flow's path: gather equations, adopt a candidate, check it until it is proven.

An attempt ends when its candidate is confirmed or its packets contradict each other.
"""

import math
from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Blocks, Record, Word
from recipe_codes.decoding import family, xor
from recipe_codes.decoding.evidence import ERROR, share_of_try
from recipe_codes.decoding.known import KnownPaths, first_entry, match_known
from recipe_codes.decoding.rules import CONFLICT, NEW, Rules, Workspace
from recipe_codes.decoding.switch_graph import SwitchGraph
from recipe_codes.decoding.walk_lists import match_walks
from recipe_codes.decoding.walks import MAX_STEPS
from recipe_codes.limits import PRIME
from recipe_common.jit import compiled

# Where the candidate came from, in the order in which events name them.
NO_CANDIDATE, EQUATIONS, KNOWN_PATH, TOPOLOGY = range(4)
_SHARE_OF_ERROR = (0.0, 0.6, 0.2, 0.2)

# How an attempt stands after a packet.
OPEN, PLAUSIBLE, PROVEN, CONTRADICTED, EXHAUSTED = range(5)

HINTED_ATTEMPTS = 3  # A flow that keeps contradicting itself is not worth more searches.
MAX_ATTEMPT = 10_000  # Later attempts get this one's share of the error: 1e-15 each.
_PLAUSIBLE_RISK = math.log(0.05)

ATTEMPT_FIELDS = [
    ("ends", "u8"),  # A hash of the two addresses, or of their prefixes.
    ("known_entry", "i8"),  # The known paths as they stood at the start; 0 once they are ruled out.
    ("risk", "f8"),  # The log of the chance that a wrong candidate would have come this far.
    ("goal_risk", "f8"),
    ("origin", "i4"),  # The address ranges of the two ends in the graph.
    ("goal", "i4"),
    ("distinct", "i4"),
    ("attempt", "i2"),
    ("rank", "i2"),
    ("blocks", "u1"),  # Of the candidate.
    ("source", "u1"),
    ("may_walk", "u1"),
]


class Hints(NamedTuple):
    known: KnownPaths
    graph: SwitchGraph


@compiled
def begin(hints: Hints, state: Record, work: Workspace, use_hints: bool) -> None:
    xor.forget(work)
    state.attempt = min(state.attempt + 1, MAX_ATTEMPT)
    state.distinct = state.rank = 0
    state.source, state.blocks = NO_CANDIDATE, len(work.candidate)
    use_hints = use_hints and state.attempt <= HINTED_ATTEMPTS
    state.known_entry = first_entry(hints.known, state.ends) if use_hints else 0
    state.may_walk = use_hints and len(hints.graph.ids) > 0


@compiled
def adopt(state: Record, source: int, risk: float) -> None:
    state.source, state.risk = source, risk
    state.goal_risk = math.log(ERROR * share_of_try(state.attempt) * _SHARE_OF_ERROR[source])


@compiled
def log_pass(rules: Rules, source: int, by_degree: int, blocks: int) -> float:
    if rules.is_rs and source != EQUATIONS:
        # Two real paths can be polynomials that meet at as many as blocks - 1 points.
        return math.log(max(blocks - 1, 1) / PRIME)
    return rules.log_pass[by_degree, blocks // rules.fragments]


@compiled
def _consult(rules: Rules, hints: Hints, state: Record, work: Workspace, by_degree: int) -> None:
    """Adopt a lone survivor. More equations never bring a path back, so a hint with none is dropped."""
    if rules.is_rs and state.rank < 2:
        return  # One point leaves chance matches among hundreds of candidates.
    so_far = state.distinct * log_pass(rules, KNOWN_PATH, by_degree, len(work.candidate))
    walk_first = state.may_walk and not rules.is_rs  # Only the topology can rule out unseen paths.
    if state.known_entry and not walk_first:
        found, tried, _ = match_known(hints.known, state.known_entry, state.ends, rules, work, state.rank, state.blocks)
        if found < 2:
            state.known_entry = 0
        if found == 1:
            adopt(state, KNOWN_PATH, math.log(tried) + so_far)
            return
    if state.may_walk:
        hops = len(work.candidate) // rules.fragments
        found, tried, steps = match_walks(hints.graph, state.origin, state.goal, rules, work, state.rank, hops)
        # XOR equations prune the search, so a later one may get further; rs would try the same walks.
        if found < 2 and (rules.is_rs or steps < MAX_STEPS):
            state.may_walk = False
            if found:
                # Pruned walks go uncounted, so under XOR the packets so far are no evidence.
                adopt(state, TOPOLOGY, math.log(tried) + so_far if rules.is_rs else 0.0)


@compiled
def is_fresh(state: Record, work: Workspace, tag: int) -> bool:
    repeats = 0
    for earlier in work.seen[: state.distinct]:
        repeats += earlier == np.uint16(tag)
    if not repeats:
        work.seen[state.distinct] = tag
        state.distinct += 1
    return not repeats


@compiled
def names_switches(rules: Rules, path: Blocks) -> bool:
    """No switch has ID 0."""
    for first in range(0, len(path), rules.fragments):
        bits = 0
        for block in path[first : first + rules.fragments]:
            bits |= block
        if not bits:
            return False
    return True


@compiled
def advance(
    rules: Rules, hints: Hints, state: Record, work: Workspace, packet_hash: Word, by_degree: int, value: int
) -> int:
    """Take one packet, and say how the attempt stands."""
    blocks = len(work.candidate)
    if state.distinct == len(work.seen):
        return EXHAUSTED
    tag = family.read_packet(rules, packet_hash, by_degree, blocks)
    if state.source != NO_CANDIDATE and family.codeword(rules, tag, work.candidate) != value:
        if state.rank == blocks:
            return CONTRADICTED
        state.source = NO_CANDIDATE  # Only the hint was wrong: the equations go on.

    gained = False
    if state.rank < blocks:
        outcome = family.add_equation(rules, work, state.rank, tag, value)
        if outcome == CONFLICT:
            return CONTRADICTED
        gained = outcome == NEW
        state.rank += gained
    if is_fresh(state, work, tag) and state.source != NO_CANDIDATE:
        state.risk += log_pass(rules, state.source, by_degree, blocks)

    if gained and state.source == NO_CANDIDATE and (state.known_entry or state.may_walk):
        _consult(rules, hints, state, work, by_degree)
    if state.source == NO_CANDIDATE:
        if state.rank < blocks:
            return OPEN
        family.solve(rules, work)
        if not names_switches(rules, work.candidate):
            return CONTRADICTED
        adopt(state, EQUATIONS, 0.0)

    # An rs packet checks every hop. XOR packets must also have pinned each one down.
    if state.risk <= state.goal_risk and (rules.is_rs or state.rank == blocks):
        return PROVEN
    # The known paths may lack the true one, so being the last of them says little by itself.
    doubtful = state.source == KNOWN_PATH and state.rank < blocks and state.risk > _PLAUSIBLE_RISK
    return OPEN if doubtful else PLAUSIBLE
