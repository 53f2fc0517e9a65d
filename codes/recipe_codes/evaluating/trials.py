"""Compiled simulations of single flows. Each checks its answer against the path that it encoded."""

import numpy as np

from recipe_codes.arrays import Blocks, Ints, Records, Word, Words
from recipe_codes.decoding import any_length, attempt, family, peeling
from recipe_codes.decoding.attempt import Hints
from recipe_codes.decoding.known import same_path
from recipe_codes.decoding.peeling import Peeler
from recipe_codes.decoding.rules import Rules, carve
from recipe_codes.hashing import MULTIPLIER, absorb
from recipe_common.jit import compiled, entry_point

UNFINISHED, WRONG = 0, -1
FIRST_SOLUTION, CONFIRMATION = 0, 1


@compiled
def packet_hash(flow_seed: Word, packet: int) -> Word:
    return absorb(absorb(flow_seed, np.uint64(packet) * MULTIPLIER), 0)


@entry_point
def peel_flows(rules: Rules, peeler: Peeler, by_degree: int, paths: Blocks, seeds: Words, out: Ints) -> None:
    """For each flow, the packets until peeling has its path. It stops at the first unfinished flow."""
    for flow in range(len(paths)):
        path = paths[flow]
        peeling.reset(peeler)
        for packet in range(1, len(peeler.values) + 1):
            tag = family.read_packet(rules, packet_hash(seeds[flow], packet), by_degree, len(path))
            if peeling.peel(peeler, rules.xor_set, family.codeword(rules, tag, path)):
                out[flow] = packet if same_path(peeler.path, path) else WRONG
                break
        if out[flow] == UNFINISHED:
            return


@entry_point
def solve_flows(
    rules: Rules,
    hints: Hints,
    states: Records,
    words: Words,
    quarters: Blocks,
    by_degree: int,
    paths: Blocks,
    seeds: Words,
    limit: int,
    out: Ints,
) -> None:
    """For each flow, the packets until the daemon's decoder has its path, and until it confirms it."""
    state = states[0]
    work = carve(rules, words, quarters, 0, paths.shape[1] // rules.fragments if rules.counts_hops else rules.max_hops)
    for flow in range(len(paths)):
        path = paths[flow]
        state.attempt = 0
        attempt.begin(hints, state, work, True)
        for packet in range(1, limit + 1):
            hashed = packet_hash(seeds[flow], packet)
            value = family.codeword(rules, family.read_packet(rules, hashed, by_degree, len(path)), path)
            if rules.counts_hops:
                standing = attempt.advance(rules, hints, state, work, hashed, by_degree, value)
            else:
                standing = any_length.advance(rules, hints, state, work, hashed, value)
            if standing >= attempt.CONTRADICTED:
                attempt.begin(hints, state, work, True)
            elif standing != attempt.OPEN and out[flow, FIRST_SOLUTION] == UNFINISHED:
                out[flow, FIRST_SOLUTION] = (
                    packet if state.blocks == len(path) and same_path(work.candidate, path) else WRONG
                )
            if standing == attempt.PROVEN:
                out[flow, CONFIRMATION] = packet
                break
        if out[flow, FIRST_SOLUTION] == UNFINISHED:
            return
