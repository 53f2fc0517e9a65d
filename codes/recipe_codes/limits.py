"""Stated limits and choices, free of heavy imports so that --help can quote them."""

SCHEMES = ("qps", "hrs", "ss", "pint", "reservoir", "dense", "rs")
OBJECTIVES = ("first-order", "second-order", "mean", "p99")
FRAGMENTS = (1, 2, 4)
WIRES = (1, 2, 3)

MAX_BLOCKS = 254  # The option has one byte for the degree, and 255 stands for "none".
DEFAULT_ROWS = 30_000
MAX_ROWS = 1_000_000
MAX_TRIALS = 10_000_000
PRIME = 65_521  # The largest prime that fits 16 bits: the field of the rs code.
