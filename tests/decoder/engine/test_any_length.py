"""rs on wire 2, where the decoder finds the length of the path."""

import numpy as np
import pytest

from recipe_codes import UsageError, evaluate_code, load_topology
from recipe_codes.field import to_codeword
from recipe_decoder import Decoder, Observation
from recipe_topology.routes import with_hosts
from tests.support import flows, model
from tests.support.codes import code_of


@pytest.mark.parametrize("hops", [1, 2, 5, 59])
def test_it_decodes_one_packet_later_and_confirms_no_later(hops):
    code, rng = code_of("rs", 59, wire=2), np.random.default_rng(hops)
    numbers, paths = np.repeat(np.arange(500), hops + 2), rng.integers(1, 65521, (500, hops))
    events = flows.decode(code, flows.records(code, rng, numbers, paths[numbers]), known_paths=False)
    for kind, packets in (("decoded", hops + 1), ("confirmed", hops + 2)):
        found = [event for event in events if event.event == kind and event.packets == packets]
        assert len(found) > 470  # The rest drew one point twice.
        assert all(list(event.path) == paths[flows.flow_number(event)].tolist() for event in found)


def observations(code, path, count, sport=1):
    for number in range(count):
        hashed, field = model.absorb(sport, number, 0), 0
        for hop, switch_id in enumerate(path, 1):
            field = model.step(code, switch_id, hop, hashed, field, counted=False)[0]
        codeword = model.to_codeword(code, field, hashed, 0)
        yield Observation(number, "10.0.0.1", "10.0.0.2", "udp", sport, 9, 0, hashed, codeword)


@pytest.mark.parametrize("path", [(5,), (5, 65521**3), (65521**3 + 1, 1, 65521), (7,) * 4])
def test_wide_ids_may_begin_with_zeros(path):
    code = code_of("rs", 4, fragments=4, wire=2)
    assert [(event.event, event.path) for event in Decoder(code).observe(observations(code, path, 20))] == [
        ("decoded", path),
        ("confirmed", path),
    ]


def test_a_path_may_change_its_length_and_one_past_the_code_gives_none():
    code = code_of("rs", 4, wire=2)
    decoder = Decoder(code, known_paths=False)
    events = [event for path in ((1, 2), (1, 2, 3), (3,)) for event in decoder.observe(observations(code, path, 20))]
    assert [event.path for event in events if event.event != "decoded"] == [(1, 2), (1, 2, 3), (3,)]
    events = decoder.observe(observations(code, (1, 2, 3, 4, 5), 200, sport=2))
    assert [(event.reason, event.path) for event in events] == [("equations_disagree", ())]


def test_a_known_path_of_any_length_is_confirmed_in_two_or_three_packets():
    code = code_of("rs", 16, wire=2)
    decoder, paths = Decoder(code), [tuple(range(1, 13)), (9, 8, 7, 6, 5, 4)]
    for sport, path in enumerate(paths):
        decoder.observe(observations(code, path, 20, sport))
    for sport, path in enumerate(paths, 10):
        event = decoder.observe(observations(code, path, 3, sport))[-1]
        assert (event.event, event.path, event.evidence) == ("confirmed", path, "known-path")


@pytest.mark.full
def test_the_topology_confirms_in_three_packets():
    topology = with_hosts(load_topology("fat-tree:8"))
    summary = evaluate_code(code_of("rs", 8, wire=2), decoder="gauss", topology=topology, trials=200).summary()
    assert summary["mean"] < 2.1


def test_only_such_a_code_takes_an_observation_without_hops():
    with pytest.raises(UsageError, match="hops start at 1"):
        Decoder(code_of("rs", 4)).observe(observations(code_of("rs", 4, wire=2), (1,), 1))


@pytest.mark.parametrize("error", [1, 2, 44, 256, 0x8000])
def test_a_field_that_is_off_by_a_constant_is_noise_and_not_another_path(error):
    code, rng = code_of("rs", 4, wire=2), np.random.default_rng(error)
    shifts = []
    with np.errstate(over="ignore"):
        for hashed in rng.integers(1 << 64, size=4000, dtype=np.uint64):
            field = model.to_field(code, 1234, int(hashed), 0)
            assert to_codeword(2, field, hashed, 0) == 1234
            shifts.append(model.to_codeword(code, (field + error) % 2**16, int(hashed), 0))
    assert np.bincount(shifts).max() <= 4  # As for uniform draws. A pad would give one value 4000 times.
