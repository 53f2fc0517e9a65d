import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recipe_codes import RecipeError, Scope, UsageError, design_code, load_code, save_code
from recipe_codes.codefile import _checksum
from recipe_topology.switch_id import parse_switch_id
from tests.support.codes import code_of
from tests.support.damage import damaged

STORED = Path(__file__).parents[1] / "stored"
ORIGINAL = (STORED / "qps-v1.code").read_bytes()
FINGERPRINT = "a4263ecfa3de151a"


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("code") / "code"


def test_version_1_files_open_whole():
    qps, rs = load_code(STORED / "qps-v1.code"), load_code(STORED / "rs-v1.code")
    assert (qps.scheme, qps.max_hops, qps.rows, qps.seed, qps.fingerprint) == ("qps", 6, 256, 1, FINGERPRINT)
    assert (rs.scheme, rs.fragments, rs.fingerprint) == ("rs", 2, "dcf061f9282396b2")
    assert rs.scope == Scope.parse(dst=["10.0.0.0/8", "fd00::/8"])


def test_a_seed_fixes_the_file(tmp_path):
    for name, seed in (("a", 5), ("b", 5), ("c", 6)):
        save_code(design_code("qps", 10, seed=seed), tmp_path / name)
    a, b, c = (path.read_bytes() for path in sorted(tmp_path.iterdir()))
    assert a == b != c


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(fd):
        raise OSError(28, "No space left on device")

    (tmp_path / "code").write_bytes(ORIGINAL)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(RecipeError, match="No space left"):
        save_code(code_of("rs", 3), tmp_path / "code")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [ORIGINAL]


def test_a_later_version_asks_for_an_upgrade(scratch):
    scratch.write_bytes(ORIGINAL.replace(b'"version": 1', b'"version": 4'))
    with pytest.raises(RecipeError, match=r"version 4.*upgrade"):
        load_code(scratch)


def loads_unchanged_or_is_refused(path):
    try:
        return load_code(path).fingerprint == FINGERPRINT
    except RecipeError as error:
        return str(path) in str(error)


@given(damaged(ORIGINAL))
def test_damage_never_yields_another_code(scratch, data):
    scratch.write_bytes(data)
    assert loads_unchanged_or_is_refused(scratch)


JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["src", "ports", "sample"]), inner),
    max_leaves=3,
)


@given(st.sampled_from(sorted(json.loads(ORIGINAL))), JSON)
def test_nor_does_a_wrong_field_under_a_right_checksum(scratch, key, value):
    document = json.loads(ORIGINAL) | {key: value}
    del document["checksum"]
    scratch.write_text(json.dumps(document | {"checksum": _checksum(document)}))
    assert loads_unchanged_or_is_refused(scratch)


@given(st.sampled_from(["ss", "rs"]), st.sampled_from([1, 2, 4]), st.data())
def test_ids_survive_fragmenting(scheme, fragments, data):
    code = code_of(scheme, 2, fragments=fragments)
    path = data.draw(st.lists(st.integers(1, code.max_id), min_size=1, max_size=2))
    assert code.join_ids([block for switch in path for block in code.split_id(switch)]) == tuple(path)


def test_ids_as_people_type_them():
    assert list(map(parse_switch_id, ["17", "0x11", "10.0.0.17", "010"])) == [17, 17, 167772177, 10]
    for text in ("", "-1", "1.5", "1.2.3", "\u0661\u0667"):
        with pytest.raises(UsageError):
            parse_switch_id(text)


def test_the_wire_is_in_the_file_and_the_fingerprint(scratch):
    codes = [design_code("rs", 6, fragments=2, wire=wire) for wire in (1, 2, 3)]
    assert (codes[0].fingerprint != codes[1].fingerprint, codes[0].salt != codes[1].salt) == (True, True)
    for code in codes:
        save_code(code, scratch)
        assert (json.loads(scratch.read_text())["version"], load_code(scratch).wire) == (code.wire, code.wire)
    assert load_code(STORED / "rs-v2.code").fingerprint == codes[1].fingerprint
    with pytest.raises(RecipeError, match="no wire format 4"):
        design_code("rs", 6, wire=4)


def test_tunnels_are_in_the_file_in_one_spelling_and_bad_ones_are_refused(scratch):
    save_code(code := design_code("rs", 6, wire=3, tunnels=["GRE", "vxlan", " vxlan:04789", "geneve:7"]), scratch)
    assert load_code(scratch).tunnels == ("geneve:7", "gre", "vxlan:4789")
    assert code.fingerprint != design_code("rs", 6, wire=3).fingerprint
    for tunnel, words in (
        ("vxlan:0", "no UDP port"),
        ("gre:1", "has no port"),
        ("mpls", "choose vxlan"),
        ("geneve:4789", "both"),
    ):
        with pytest.raises(UsageError, match=words):
            design_code("rs", 6, wire=3, tunnels=["vxlan", tunnel])
    for scheme, wire, words in (("rs", 2, "add --wire 3"), ("dense", 3, "design an rs code")):
        with pytest.raises(UsageError, match=words):
            design_code(scheme, 6, wire=wire, tunnels=["vxlan"])


@pytest.mark.full
def test_the_releases_refuse_a_code_of_wire_3(released, second_release):
    for release in (released, second_release):
        for tool, *arguments in (
            ("decoder", "read", STORED / "rs-v3.code", "-"),
            ("agent", "load", STORED / "rs-v3.code", "--id", 1, "--dev", "none"),
        ):
            done = release.run(tool, *arguments, check=False)
            assert (done.returncode, "version 3" in done.stderr, "upgrade" in done.stderr) == (1, True, True)
