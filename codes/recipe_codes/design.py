"""From a scheme's name to a code."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from recipe_codes import distributions
from recipe_codes.arrays import Floats, Objective
from recipe_codes.avst import pack_avst, sample_avst
from recipe_codes.code import Code, check_shape, check_tunnels, check_wire
from recipe_codes.limits import DEFAULT_ROWS, OBJECTIVES, SCHEMES
from recipe_codes.scope import Scope
from recipe_codes.tunnels import parse_tunnels
from recipe_codes.xdd import apa_from_xdd, check_feasible
from recipe_common.errors import UsageError

Design = tuple[Floats, dict[str, Any]]  # A sequence, and the parameters that gave it.


def design_code(
    scheme: str,
    max_hops: int,
    *,
    rows: int | None = None,
    fragments: int = 1,
    seed: int = 0,
    scope: Scope | None = None,
    objective: str | None = None,
    weights: Mapping[int, float] | None = None,
    share: float | None = None,
    xor_probability: float | None = None,
    tune: bool = False,
    wire: int = 1,
    tunnels: Sequence[str] = (),
) -> Code:
    """Design a code for paths of up to `max_hops` switches. The same arguments give the same code.

    `objective` is for qps and hrs, `weights` (by path length) for qps, and the next three for pint.
    A `wire` of 2 gives marks that survive segmentation and merging. 3 also puts TCP's in its urgent pointer, and
    looks into `tunnels`, such as "vxlan" or "geneve:6081".
    """
    if scheme not in SCHEMES:
        raise UsageError(f"unknown scheme {scheme!r}; choose from {', '.join(SCHEMES)}")
    check_shape(max_hops, fragments, rows, seed)
    check_wire(wire)
    check_tunnels(scheme, wire, tunnels)
    _refuse_unless(scheme, ("qps", "hrs"), objective=objective)
    _refuse_unless(scheme, ("qps",), weights=weights)
    _refuse_unless(scheme, ("pint",), share=share, xor_probability=xor_probability, tune=tune or None)
    blocks = max_hops * fragments
    match scheme:
        case "rs":
            if rows is not None:
                raise UsageError("rs has no table; leave out --rows")
            return Code(
                scheme, max_hops, fragments, seed, scope=scope or Scope(), wire=wire, tunnels=parse_tunnels(tunnels)
            )
        case "qps":
            xdd, parameters = _qps(max_hops, fragments, objective or "second-order", weights or {max_hops: 1})
        case "hrs":
            xdd, parameters = _hrs(blocks, objective or "mean")
        case "pint":
            xdd, parameters = _pint(blocks, share, xor_probability, tune)
        case "ss":
            xdd, parameters = distributions.shifted_soliton(blocks), {}
        case "reservoir":
            xdd, parameters = distributions.reservoir(blocks), {}
        case _:
            xdd, parameters = distributions.dense(blocks), {}
            # A row drawn twice wastes a packet; this many rows keep that under a fifth of one.
            rows = rows or max(DEFAULT_ROWS, math.ceil(2.5 * blocks**2))
    return code_from_xdd(scheme, xdd, rows, fragments, seed, scope, parameters, wire)


def code_from_xdd(
    scheme: str,
    xdd: Floats,
    rows: int | None,
    fragments: int,
    seed: int,
    scope: Scope | None,
    parameters: Mapping[str, Any],
    wire: int,
) -> Code:
    check_feasible(xdd)
    rows = rows or DEFAULT_ROWS
    packed = pack_avst(sample_avst(apa_from_xdd(xdd), rows, seed))
    max_hops = (len(xdd) - 1) // fragments
    return Code(scheme, max_hops, fragments, seed, rows, xdd, packed, parameters, scope or Scope(), wire)


def _refuse_unless(scheme: str, users: tuple[str, ...], **options: object) -> None:
    for name, value in options.items():
        if value is not None and scheme not in users:
            raise UsageError(f"--{name.replace('_', '-')} is for {' and '.join(users)} only; leave it out")


def _cost(objective: str) -> Objective:
    if objective not in OBJECTIVES:
        raise UsageError(f"unknown objective {objective!r}; choose from {', '.join(OBJECTIVES)}")
    if objective.endswith("-order"):
        from recipe_codes.search.meanfield import mean_field

        return partial(mean_field, second_order=objective == "second-order")
    from recipe_codes.search.exact import exact_mean, exact_p99

    return exact_mean if objective == "mean" else exact_p99


def _qps(max_hops: int, fragments: int, objective: str, weights: Mapping[int, float]) -> Design:
    for hops, weight in weights.items():
        if not (1 <= hops <= max_hops and 0 < weight < 1e100):
            raise UsageError(f"bad weight {hops}:{weight:g}; give 1 to {max_hops} hops a positive weight")
    from recipe_codes.search.qps import qps

    ordered = sorted(weights.items())
    xdd = qps(max_hops * fragments, _cost(objective), {hops * fragments: w for hops, w in ordered})
    return xdd, {"objective": objective, "weights": {str(hops): float(w) for hops, w in ordered}}


def _hrs(blocks: int, objective: str) -> Design:
    if objective.endswith("-order"):
        raise UsageError(f"the {objective} estimate is for qps; give hrs --objective mean or p99")
    from recipe_codes.search.hrs import hrs
    from recipe_codes.search.tuning import tune_robust_soliton

    spike, weight = tune_robust_soliton(blocks, _cost(objective))
    xdd = hrs(distributions.robust_soliton(blocks, spike, weight))
    return xdd, {"objective": objective, "spike": spike, "spike_weight": weight}


def _pint(blocks: int, share: float | None, p: float | None, tune: bool) -> Design:
    if tune:
        if share is not None or p is not None:
            raise UsageError("--tune chooses --share and --xor-probability itself; leave them out")
        from recipe_codes.search.tuning import tune_pint

        share, p = tune_pint(blocks)
    share = distributions.PINT_SHARE if share is None else share
    p = distributions.pint_default_p(blocks) if p is None else p
    if not (0 <= share <= 1 and 0 <= p <= 1):
        raise UsageError("--share and --xor-probability are probabilities; give values from 0 to 1")
    return distributions.pint(blocks, share, p), {"share": share, "xor_probability": p}
