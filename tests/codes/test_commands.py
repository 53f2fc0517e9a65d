import os
from xml.etree import ElementTree

import pytest

from tests.support.commands import command, invoke, invoke_json, refusal, run


def test_design_show_and_evaluate(tmp_path):
    code = tmp_path / "code"
    invoke("code", "design", "ss", "--max-hops", 3, "-o", code)
    shown = invoke_json("code", "show", code)
    assert shown["xdd"] == [[1], [0.5, 0.5], pytest.approx([1 / 2, 1 / 6, 1 / 3])]
    assert shown["fingerprint"] in invoke("code", "show", code).stdout
    one, three = invoke_json("code", "evaluate", code, "--hops", "1,3", "--trials", 500)
    assert (one["code"], one["hops"], one["mean"], one["p99"]) == (str(code), 1, 1, 1)
    assert 3 < three["mean_ci"][0] < three["mean"] < three["mean_ci"][1] < three["p99"]


def test_a_scope_changes_the_fingerprint_and_nothing_else(tmp_path, code_file):
    invoke("code", "scope", code_file("ss", 3), "--dst", "10.0.0.0/8", "--sample", 0.5, "-o", tmp_path / "scoped")
    plain, scoped = (invoke_json("code", "show", path) for path in (code_file("ss", 3), tmp_path / "scoped"))
    assert {key for key in plain if plain[key] != scoped[key]} == {"scope", "fingerprint"}


@pytest.mark.parametrize("hops", ["3", "1-3"])
def test_a_file_name_stays_text_in_a_plot(tmp_path, code_file, hops):
    code = tmp_path / "_a$b$ <c>.code"
    code.write_bytes(code_file("ss", 3).read_bytes())
    invoke("code", "evaluate", code, "--hops", hops, "--trials", 100, "--plot", tmp_path / "plot.svg")
    assert str(code) in ElementTree.parse(tmp_path / "plot.svg").getroot().itertext()


def test_an_unfinished_code_is_named_in_the_table(code_file):
    assert "unfinished at 4600 packets" in invoke("code", "evaluate", code_file("dense", 36)).stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("qps --max-hops 0", "1 to 254 hops"),
        ("qps --max-hops 64 --fragments 4", "1 to 63 hops"),
        ("qps --max-hops 5 --fragments 3", "1, 2 or 4"),
        ("qps --max-hops 5 --rows 99999999", "1 to 1000000"),
        ("qps --max-hops 5 --seed -1", "seed"),
        ("qps --max-hops 5 --weights 6:1", "1 to 5 hops"),
        ("qps --max-hops 5 --weights 5:nan", "positive weight"),
        ("ss --max-hops 5 --tune", "pint only"),
        ("pint --max-hops 5 --share 2", "0 to 1"),
    ],
)
def test_a_wrong_design_call_writes_nothing(tmp_path, arguments, cause):
    assert cause in refusal("code", "design", *arguments.split(), "-o", tmp_path / "code", status=2)
    assert not list(tmp_path.iterdir())


def test_bad_files_and_lengths(tmp_path, code_file):
    (tmp_path / "cut").write_bytes(code_file("ss", 3).read_bytes()[:500])
    assert "damaged or truncated" in refusal("code", "show", tmp_path / "cut")
    assert "not a code file" in refusal("code", "show", __file__)
    assert "No such file" in refusal("code", "show", tmp_path / "missing")
    assert "folder is missing" in refusal("code", "design", "ss", "--max-hops", 3, "-o", tmp_path / "no/code")
    assert "at most 3 hops" in refusal("code", "evaluate", code_file("ss", 3), "--hops", 4, status=2)


def test_a_name_that_the_locale_lacks_is_spelled_out(tmp_path, code_file):
    (tmp_path / "東京").write_bytes(code_file("ss", 3).read_bytes())
    arguments = command("code", "evaluate", tmp_path / "東京", "--trials", 10)
    assert "\\u6771\\u4eac" in run(*arguments, env=os.environ | {"PYTHONIOENCODING": "latin-1"}).stdout
