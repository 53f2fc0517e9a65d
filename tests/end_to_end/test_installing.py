"""The package as users install it, outside the checkout."""

import json
import os
import re
import shlex
import shutil
import sys
import sysconfig

import pytest

from tests.support.commands import BIN, REPOSITORY, command, invoke, run

HEAVY = {"cvxpy", "scapy", "matplotlib"}


def built_wheel(folder):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, REPOSITORY)
    return next(folder.glob("*.whl"))


def git_url(folder):
    """The checkout as it is now, committed or not."""
    shutil.copytree(
        REPOSITORY, folder / "source", ignore=shutil.ignore_patterns(".git", ".venv", "build", "__pycache__")
    )
    for arguments in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "test"],
    ):
        run("git", *arguments, cwd=folder / "source")
    return f"git+file://{folder}/source"


@pytest.mark.kernel
@pytest.mark.parametrize("source", [built_wheel, pytest.param(git_url, marks=pytest.mark.full)])
def test_an_installed_copy_does_the_job(source, tmp_path, request):
    target, name = tmp_path / "installed", f"test-{os.getpid()}"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        target,
        source(tmp_path),
    )
    # Without its .pth files, the environment lends its libraries but not the checkout.
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    (site,) = tmp_path.glob("venv/lib/*/site-packages")
    (site / "paths.pth").write_text(f"{target}\n{sysconfig.get_path('purelib')}\n")

    def installed(tool, *arguments):
        program = tmp_path / "venv/bin/python", target / f"bin/recipe-{tool}"
        return run(*program, *arguments, cwd=tmp_path, timeout=600).stdout  # Compiling is slow on a busy machine.

    request.addfinalizer(lambda: invoke("testbed", "down", "--name", name))
    installed("code", "design", "qps", "--max-hops", 3, "-o", "code")
    installed("testbed", "up", "chain:3", "--code", "code", "--name", name)
    (switch,) = json.loads(installed("agent", "status", "--netns", f"{name}.s1", "--json"))
    assert len(switch["devices"]) == 2
    assert "RestartKillSignal" in installed("agent", "example", "recipe-agent.service")
    assert list(target.glob("recipe_collector/web/static/vendor/*/cytoscape.min.js"))
    assert "Decode" in installed("decoder", "run", "--help")
    if request.config.getoption("--full"):  # The copy has to compile its decoder first.
        (trace,) = json.loads(installed("testbed", "trace", "--name", name, "--json"))
        assert trace["path"] == trace["true_path"]
        assert trace["path"][0] == switch["id"]
        assert list(target.glob("recipe_decoder/engine/__pycache__/*.nbi"))


def modules_loaded_by(*modules):
    return set(run(sys.executable, "-c", f"import sys, {', '.join(modules)}; print(*sys.modules)").stdout.split())


def test_start_up_loads_nothing_heavy():
    commands = [f"recipe_{name}.cli" for name in ("codes", "agent", "decoder", "collector", "testbed")]
    assert not modules_loaded_by(*commands) & (HEAVY | {"numpy", "numba", "pyroute2", "chdb", "fastapi"})
    assert not modules_loaded_by("recipe_agent.status") & (HEAVY | {"numpy", "numba"})
    assert not modules_loaded_by("recipe_agent.service", "recipe_agent.doctor.toolchain") & (HEAVY | {"numba", "scipy"})
    assert not modules_loaded_by("recipe_agent.doctor", "recipe_ebpf.programs", "recipe_decoder.pipeline") & HEAVY
    assert not modules_loaded_by("recipe_decoder.api") & {"bcc", "pyroute2", "recipe_ebpf.kernel.syscall"}


@pytest.mark.parametrize("tool", ["agent", "decoder", "collector"])
def test_the_unit_that_a_copy_prints_calls_real_commands_of_that_copy(tool):
    unit = run(*command(tool, "example", f"recipe-{tool}.service")).stdout
    lines = re.findall(rf"(?m)^Exec\w+={re.escape(str(BIN))}/recipe-(.*?)(?: \$OPTIONS)?$", unit)
    assert lines
    assert "/usr/bin/recipe" not in unit or str(BIN) == "/usr/bin"
    for line in lines:
        assert "Usage" in invoke(*shlex.split(line), "--help").stdout


def test_the_example_configuration_is_valid(tmp_path, code_file):
    (tmp_path / "network.code").write_bytes(code_file("rs", 8).read_bytes())
    (tmp_path / "switch.yaml").write_text(invoke("agent", "example", "switch.yaml").stdout)
    assert "is valid" in invoke("agent", "run", tmp_path / "switch.yaml", "--check").stderr
