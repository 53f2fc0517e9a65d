import numpy as np
import pytest
from hypothesis import given

from recipe_codes import RecipeError, import_code
from recipe_codes.avst import unpack_avst
from recipe_codes.distributions import shifted_soliton
from recipe_codes.xdd import check_feasible
from tests.support.codes import code_of
from tests.support.commands import invoke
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
    "json": b"[[1], [0.5, 0.5], [0.5, 0.166667, 0.333333]]",
}


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    path = tmp_path_factory.mktemp("import") / "table"

    def load(data):
        path.write_bytes(data)
        return import_code(path, rows=8)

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
