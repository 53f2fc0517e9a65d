"""The one interface behind which the code families differ."""

import numpy as np

from recipe_codes.arrays import Blocks, Word
from recipe_codes.decoding import polynomial, xor
from recipe_codes.decoding.rules import Rules, Workspace
from recipe_codes.hashing import pick
from recipe_codes.limits import PRIME
from recipe_common.jit import compiled, prefetch, signed


@compiled
def anticipate(rules: Rules, packet_hash: Word) -> None:
    """Fetch what `read_packet` will soon need."""
    prefetch(rules.avst[pick(packet_hash, len(rules.avst))].ctypes.data)


@compiled
def read_packet(rules: Rules, packet_hash: Word, by_degree: int, blocks: int) -> int:
    """Make this the packet at hand, and return its tag: packets with different tags are independent."""
    if rules.is_rs:
        return pick(packet_hash, PRIME)
    xor.find_xor_set(rules, packet_hash, by_degree, blocks)
    return signed(packet_hash & np.uint64(0xFFFF))


@compiled
def codeword(rules: Rules, tag: int, path: Blocks) -> int:
    """What the packet at hand carries if it took `path`."""
    return polynomial.evaluate(path, tag) if rules.is_rs else xor.xor_sum(rules.xor_set, 0, path)


@compiled
def add_equation(rules: Rules, work: Workspace, rank: int, tag: int, value: int) -> int:
    """Add the packet at hand to a system that is not yet of full rank. This uses the packet up."""
    if rules.is_rs:
        return polynomial.add_point(work, rank, tag, value)
    return xor.eliminate(work, rules.xor_set, value)


@compiled
def solve(rules: Rules, work: Workspace) -> None:
    if rules.is_rs:
        polynomial.interpolate(work, rules.inverses)
    else:
        xor.substitute(work)


@compiled
def fits(rules: Rules, work: Workspace, rank: int, path: Blocks) -> bool:
    """Whether `path` meets every equation of an unsolved system."""
    if rules.is_rs:
        for i in range(rank):
            if polynomial.evaluate(path, work.seen[i]) != work.values[i]:
                return False
    else:
        for block in range(len(path)):
            if not xor.obeys(work, block, path):
                return False
    return True


@compiled
def known_block(rules: Rules, work: Workspace, block: int) -> int:
    """A block that an unsolved system already fixes, else -1. For rs it is all or nothing."""
    return -1 if rules.is_rs else xor.determined(work, block, rules.xor_set)


@compiled
def copy_path(source: Blocks, target: Blocks) -> None:
    for block in range(len(target)):
        target[block] = source[block]
