import sys

import pytest

from tests.support.commands import run

FILES = {
    "__init__.py": "",
    "constants.py": "STEP = 1\n",
    "inner.py": "from recipe_common.jit import compiled\nfrom recipe_probe.constants import STEP\n"
    "@compiled\ndef add(x):\n    return x + STEP\n",
    "middle.py": "from recipe_common.jit import compiled\nfrom recipe_probe import inner\n"
    "@compiled\ndef twice(x):\n    return inner.add(inner.add(x))\n",
    "outer.py": "from recipe_common.jit import entry_point\nfrom recipe_probe.middle import twice\n"
    "@entry_point\ndef main(x):\n    return twice(x)\n",
}
CALL = "from recipe_probe.outer import main; print(main(0), len(main.stats.cache_hits))"


def make_package(folder):
    package = folder / "recipe_probe"
    package.mkdir()
    for name, text in FILES.items():
        (package / name).write_text(text)
    return package


@pytest.mark.parametrize(
    ("file", "old", "new", "result"),
    [pytest.param("inner.py", "x + STEP", "x - STEP", -2, marks=pytest.mark.full), ("constants.py", "1", "5", 10)],
    ids=["a function", "a constant"],
)
def test_an_edit_in_another_file_takes_effect_and_only_an_edit_costs_the_cache(tmp_path, file, old, new, result):
    package = make_package(tmp_path)

    def call():
        return tuple(map(int, run(sys.executable, "-Bc", CALL, cwd=tmp_path).stdout.split()))

    assert (call(), call()) == ((2, 0), (2, 1))
    (package / file).write_text(FILES[file].replace(old, new))
    assert call() == (result, 0)


@pytest.mark.full
def test_a_prepared_cache_serves_where_nothing_can_be_written_and_a_command_never_compiles_in_silence(tmp_path):
    make_package(tmp_path)
    in_command = "from recipe_common import console; console._in_command.set(); "
    read_only = "import tempfile\ndef refuse(**_): raise OSError(30, 'read-only')\ntempfile.TemporaryFile = refuse\n"

    def call(setting=""):
        done = run(sys.executable, "-Bc", setting + in_command + CALL, cwd=tmp_path)
        return done.stdout.split()[1], done.stderr

    assert "run `recipe-decoder prepare` as root" in call(read_only)[1]
    assert "it is kept for the next time" in call()[1]
    assert call(read_only) == ("1", "")


@pytest.mark.parametrize(
    "part",
    [
        "caching.InTreeCacheLocator",
        pytest.param("caching.CompileResultCacheImpl", marks=pytest.mark.full),
        pytest.param("codegen.JITCodeLibrary", marks=pytest.mark.full),
    ],
)
def test_a_numba_without_a_private_part_still_compiles_and_caches(tmp_path, part):
    make_package(tmp_path)
    without = f"from numba.core import caching, codegen; del {part}; "
    check = "; from recipe_common import jit; print(jit.IS_TUNED)"
    calls = [run(sys.executable, "-Bc", without + CALL + check, cwd=tmp_path).stdout.split() for _ in range(2)]
    assert calls == [["2", "0", "False"], ["2", "1", "False"]]


def test_with_bounds_checks_the_unchecked_code_is_not_taken_from_the_cache(tmp_path):
    inner = make_package(tmp_path) / "inner.py"
    inner.write_text(
        FILES["inner.py"].replace("x + STEP", "x + 0 * TABLE[x + 2]") + "import numpy\nTABLE = numpy.arange(2)\n"
    )
    run(sys.executable, "-Bc", CALL, cwd=tmp_path)
    checked = run("env", "NUMBA_BOUNDSCHECK=1", sys.executable, "-Bc", CALL, cwd=tmp_path, check=False)
    assert "IndexError" in checked.stderr
