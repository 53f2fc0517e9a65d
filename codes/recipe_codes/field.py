"""Between the 16 bits in a packet and the codeword that they stand for. `field.h` is its twin in C."""

import numpy as np

from recipe_codes.arrays import Word
from recipe_codes.hashing import absorb, pick
from recipe_codes.limits import PRIME
from recipe_common.jit import compiled, signed


@compiled
def _feistel_round(keys: Word, upper: int, half: int) -> int:
    key = signed(keys >> np.uint64(32 * upper) & np.uint64(0xFFFFFFFF))
    return (key * half + (key >> 16)) >> 8 & 0xFF


@compiled
def pad(packet_hash: Word, hops: int) -> int:
    """Wire 1 adds this."""
    return signed(packet_hash * np.uint64(hops) >> np.uint64(16)) & 0xFFFF


@compiled
def to_codeword(wire: int, field: int, packet_hash: Word, hops: int) -> int:
    if wire == 1:
        return (field - pad(packet_hash, hops)) & 0xFFFF
    early = absorb(packet_hash, hops)
    late = absorb(early, 0)
    low, high = field & 0xFF, field >> 8 & 0xFF
    for keys in (late, early):
        high ^= _feistel_round(keys, 1, low)
        low ^= _feistel_round(keys, 0, high)
    return high << 8 | low


@compiled
def to_field(wire: int, codeword: int, packet_hash: Word, hops: int) -> int:
    if wire == 1:
        return (codeword + pad(packet_hash, hops)) & 0xFFFF
    early = absorb(packet_hash, hops)
    low, high = codeword & 0xFF, codeword >> 8 & 0xFF
    for keys in (early, absorb(early, 0)):
        low ^= _feistel_round(keys, 0, high)
        high ^= _feistel_round(keys, 1, low)
    return high << 8 | low


@compiled
def scale_of(packet_hash: Word) -> int:
    """In the urgent pointer an rs codeword is multiplied by this."""
    return 1 + pick(packet_hash << np.uint64(32), PRIME - 1)


@compiled
def unscaled(field: int, packet_hash: Word) -> int:
    """The scale's inverse is its power of PRIME - 2."""
    power = scale_of(packet_hash)
    for bit in range(16):
        field = field * power % PRIME if PRIME - 2 >> bit & 1 else field
        power = power * power % PRIME
    return field
