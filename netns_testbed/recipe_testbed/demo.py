"""A fat tree with agents, decoders and a collector. Its processes carry the testbed's mark, so `down` ends them."""

from pathlib import Path

from recipe_codes.code import Code
from recipe_testbed.processes import Process
from recipe_testbed.testbed import Testbed

RECEIVERS = ("h2", "h4", "h6", "h8")
_INTERVAL_SECONDS = 2


def _start_services(testbed: Testbed, folder: Path, listen: str, minutes: float) -> str:
    options = "--data", folder / "store", "--listen", listen, "--topology", testbed.topology_path
    url = Process(testbed, "collector", "recipe_collector", "run", *options).wait_for(r"(?<=serving )\S+(?=\n)")
    decoders = [
        Process(
            testbed,
            f"decoder-{host}",
            *("recipe_decoder", "run", testbed.code_path, "--dev", "eth0", "--netns", testbed.namespace(host)),
            *("--collector", url, "--name", host, "--spool", folder / f"spool-{host}", "--max-flows", 10_000),
            *("--traffic", _INTERVAL_SECONDS),
        )
        for host in RECEIVERS
    ]
    testbed.report_to(url, _INTERVAL_SECONDS)
    for decoder in decoders:
        decoder.wait_for("decoding on")
    Process(testbed, "traffic", "recipe_testbed.demo_traffic", testbed.name, minutes, *RECEIVERS).wait_for("sending")
    return url


def start_demo(name: str, listen: str, minutes: float) -> str:
    """All of it, or after an error none of it. Returns the address of the page."""
    testbed = Testbed.up("fat-tree:4", Code("rs", 16), name=name)
    try:
        return _start_services(testbed, testbed.code_path.parent, listen, minutes)
    except BaseException:
        testbed.down()
        raise
