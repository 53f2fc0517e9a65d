import numpy as np
import pytest
from hypothesis import given

from recipe_codes import RecipeError, import_code, load_code
from recipe_codes.avst import unpack_avst
from recipe_codes.distributions import shifted_soliton
from recipe_codes.xdd import check_feasible
from tests.support.codes import code_of
from tests.support.commands import invoke, refusal
from tests.support.damage import SAVED_AS, damaged

CLEAN = "1\n0.5,0.5\n0.5,0.166667,0.333333\n"
APA = "hop,degree,add,skip,replace\n1,0,0,0,1\n2,1,0.5,0.25,0.25\n"
SPREADSHEETS = {name: save(CLEAN) for name, save in SAVED_AS.items()} | {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "trailing separators": b"1,,,\n0.5,0.5,,\n0.5,0.166667,0.333333,\n,,,\n",
    "a header and a column of hops": b"k,d=1,d=2,d=3\n1,1,,\n2,0.5,0.5,\n3,0.5,0.166667,0.333333\n",
    "quotes, percentages and fractions": b'"100%"\n"1/2","50%"\n"0,5","1/6","1/3"\n',
    "all at once": "\ufeffd1;d2;d3;\r\n1;;;\r\n0,5;0,5;;\r\n0,5;0,166667;0,333333;\r\n".encode(),
    "comments and a column of remarks": (
        b"# mine\nhop,degree,probability,remark\n1,1,1,ok\n2,1,.5,\n2,2,.5,\n3,1,1/2,\n3,2,1/6,\n3,3,1/3,\n"
    ),
    "an empty column": b"1,,,\n0.5,,0.5,\n0.5,,0.166667,0.333333\n",
    "an empty column after the hops": b"k,,d=1,d=2,d=3\n1,,1,,\n2,,0.5,0.5,\n3,,0.5,0.166667,0.333333\n",
    "a title to the left of the table": b"My code,,,\n,d1,d2,d3\n,1,,\n,0.5,0.5,\n,0.5,0.166667,0.333333\n",
    "json": b"[[1], [0.5, 0.5], [0.5, 0.166667, 0.333333]]",
}


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    path = tmp_path_factory.mktemp("import") / "table"

    def load(data, **options):
        path.write_bytes(data)
        return import_code(path, rows=8, **options)

    return load


@pytest.mark.parametrize("name", SPREADSHEETS)
def test_files_as_spreadsheets_save_them(imported, name):
    assert imported(SPREADSHEETS[name]).xdd == pytest.approx(shifted_soliton(3), abs=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("1\n0.5,half\n", "line 2: 'half' is not a number"),
        ("1\n0.5,0.5\n#DIV/0!,0.2,0.3\n", "line 3: '#DIV/0!' is not a number"),
        ("1\n0.5,0.4\n", "hop 2: the probabilities add up to 0.9"),
        ("1\n1/2,1/2\n1/3,1/2,1/6\n", "not RECIPE-feasible at hop 3, degree 1"),
        ("1\n" * 300, "limit of 254"),
        (APA.replace("0.25,0.25", "0.5,0"), "not equally likely"),
        (APA + "2,1,0.5,0.25,0.25\n", "line 4: hop 2, degree 1 is given twice"),
        ('{"xdd": [[1], [0.5', "not valid JSON"),
    ],
)
def test_a_refusal_names_the_cause(imported, text, cause):
    with pytest.raises(RecipeError, match=cause):
        imported(text.encode())


@pytest.mark.parametrize(
    ("scheme", "table", "flags"),
    [("hrs", "xdd", []), ("qps", "xdd", ["--json"]), ("pint", "apa", []), ("hrs", "apa", ["--json"])],
)
def test_an_export_imports_as_the_same_sequence(imported, code_file, scheme, table, flags):
    text = invoke("code", "export", code_file(scheme, 8), table, *flags).stdout
    assert imported(text.encode()).xdd == pytest.approx(code_of(scheme, 8).xdd, abs=1e-9)


def test_the_exported_avst_is_the_table_by_row(code_file):
    lines = invoke("code", "export", code_file("ss", 3, rows=50), "avst").stdout.splitlines()
    assert lines[0] == "hop1,hop2,hop3"
    assert (unpack_avst(code_of("ss", 3, rows=50).packed_avst, 50) == np.loadtxt(lines[1:], delimiter=",").T).all()


@given(damaged(CLEAN.encode()) | damaged(APA.encode()) | damaged(SPREADSHEETS["json"]))
def test_damage_gives_a_feasible_code_or_a_message(imported, data):
    try:
        code = imported(data)
    except RecipeError as error:
        assert ";" in str(error) or "give" in str(error) or "must" in str(error)
    else:
        check_feasible(code.xdd)


def cumulative_pairs(apa):
    pairs = np.stack([apa.add, apa.add + apa.skip], axis=-1)[1:, :-1]
    return "".join("".join(f"{value:e}," for value in hop.ravel()) + "\n" for hop in pairs)


def test_cumulative_pairs_need_their_flag_and_the_refusal_says_so(tmp_path):
    code = code_of("hrs", 8)
    (tmp_path / "apa.txt").write_text(cumulative_pairs(code.apa))
    arguments = "code", "import", tmp_path / "apa.txt", "-o", tmp_path / "code"
    assert "add --cumulative" in refusal(*arguments)
    invoke(*arguments, "--cumulative")
    assert load_code(tmp_path / "code").xdd == pytest.approx(code.xdd, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN, "line 1: hop 1 needs a pair"),
        ("0,0,\n0,0,0.5,0.25,\n", "line 2, degree 1: the second of a pair is add plus skip"),
        ("0,0,\n0,0,0.5,1.25,\n", "line 2, degree 1: add, skip and replace must be"),
        ("0,0,\n0,0,0.5,1,\n", "not equally likely"),
        ("0,0,\n" * 256, "keep the first 254 lines"),
    ],
)
def test_bad_cumulative_pairs_are_refused_by_cause(imported, text, cause):
    with pytest.raises(RecipeError, match=cause):
        imported(text.encode(), cumulative=True)


@pytest.mark.parametrize("scheme", ["hrs", "qps"])
def test_a_code_on_the_bound_survives_rounding(imported, scheme):
    xdd = code_of(scheme, 8).xdd
    text = "".join(",".join(f"{value:.4f}" for value in hop[1:]) + "\n" for hop in xdd[1:])
    assert imported(text.encode()).xdd == pytest.approx(xdd, abs=1e-3)
