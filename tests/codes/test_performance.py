"""How many packets the codes need."""

import numpy as np
import pytest

from recipe_codes import design_code, evaluate_code, load_topology
from recipe_codes.search.exact import exact_mean
from tests.support.codes import code_of

FULL = pytest.mark.full


def mean(code, hops=None, trials=20_000, **how):
    return evaluate_code(code, hops, trials=trials, seed=1, **how).summary()["mean"]


@pytest.mark.parametrize(
    ("hops", "qps", "hrs"),
    [
        (36, 51.5, 51.5),
        pytest.param(59, 82, 82, marks=FULL),
        pytest.param(118, 158, 153, marks=FULL),
        pytest.param(236, 308, 291, marks=FULL),
    ],
)
def test_means_under_peeling(hops, qps, hrs):
    found = mean(code_of("qps", hops)), mean(code_of("hrs", hops))
    print(f"K={hops}: QPS and HRS need {found}")
    assert hops < found[0] <= qps
    assert hops < found[1] <= hrs


@FULL
@pytest.mark.parametrize(("longest", "hops", "lag"), [(59, 21, 1.08), (236, 78, 1.34)])
def test_hrs_stays_usable_on_shorter_paths(longest, hops, lag):
    ratio = mean(code_of("hrs", longest), hops) / mean(code_of("qps", longest), hops)
    print(f"K={longest}, k={hops}: HRS needs {ratio:.3f} of QPS's packets")
    assert ratio <= lag


def test_reservoir_sampling_is_the_coupon_collector():
    assert mean(code_of("reservoir", 36)) == pytest.approx(36 * sum(1 / n for n in range(1, 37)), rel=0.01)


@pytest.mark.parametrize("scheme", ["ss", "pint", "hrs"])
def test_the_exact_model_agrees_with_simulation(scheme):
    code = code_of(scheme, 36)
    assert exact_mean(code.xdd[36])[0] == pytest.approx(mean(code, protocol="d"), rel=0.01)


@pytest.mark.parametrize("scheme", ["ss", "qps", pytest.param("hrs", marks=FULL)])
def test_the_table_is_as_good_as_its_apa(scheme):
    ratio = mean(code_of(scheme, 59)) / mean(code_of(scheme, 59), protocol="d")
    print(f"{scheme}: the table needs {ratio:.4f} of the APA's packets")
    assert ratio == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("hops", [pytest.param(1, marks=FULL), 5, 59, 118, pytest.param(236, marks=pytest.mark.full)])
def test_dense_and_rs_need_about_one_packet_a_hop(hops, size):
    trials = size(1500, 20_000)
    dense, rs = (mean(code_of(scheme, 236), hops, trials, decoder="gauss") for scheme in ("dense", "rs"))
    print(f"k={hops}: dense {dense}, rs {rs}")
    assert hops <= dense <= hops + 2
    assert hops <= rs <= 1.01 * hops


@FULL
def test_designing_for_the_tail_shortens_it():
    plain, designed = (
        evaluate_code(code, trials=100_000, seed=77).summary()
        for code in (code_of("qps", 59), code_of("qps", 59, objective="p99"))
    )
    print(f"p99 intervals: plain {plain['p99_ci']}, designed {designed['p99_ci']}")
    assert designed["p99_ci"][1] < plain["p99_ci"][0]


def test_weights_favour_their_path_lengths():
    assert mean(design_code("qps", 36, weights={5: 1}), 5) < 0.95 * mean(code_of("qps", 36), 5)


def test_tuning_improves_pint():
    assert mean(code_of("pint", 36, tune=True)) < 54 < 75 < mean(code_of("pint", 36))


def test_elimination_never_needs_more_than_peeling():
    peel, gauss = (evaluate_code(code_of("qps", 36), decoder=name, trials=2000).packets for name in ("peel", "gauss"))
    assert (gauss >= 36).all()
    assert (gauss <= peel).all()
    assert gauss.mean() < peel.mean()


def test_a_code_that_peeling_cannot_finish_is_reported_so():
    summary = evaluate_code(code_of("dense", 36), trials=10**7).summary()
    assert (summary["finished"], summary["mean"]) == (False, None)


@FULL
def test_three_rs_packets_confirm_a_path_in_a_48_port_fat_tree(size):
    found = evaluate_code(code_of("rs", 5), topology=load_topology("fat-tree:48"), trials=size(500, 5000))
    share = np.mean(found.packets_to_confirm <= 3)
    print(f"confirmed by three packets: {share:.2%}")
    assert share >= 0.99


def test_threads_share_no_scratch_space_so_a_seed_gives_one_result():
    code, topology = code_of("qps", 5), load_topology("fat-tree:24")
    first, second = (evaluate_code(code, topology=topology, trials=20_000).packets for _ in range(2))
    assert (first == second).all()


@pytest.mark.zoo
def test_the_topology_cuts_the_packets_that_qps_needs_on_kdl(zoo):
    found = evaluate_code(code_of("qps", 59), topology=load_topology(zoo / "Kdl.gml"))
    print(found.summary())
    assert found.hops == 59
    assert found.packets.mean() <= 20
