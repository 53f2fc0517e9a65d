"""A fat tree with agents, decoders and a collector. Its processes carry the testbed's mark, so `down` ends them."""

from recipe_codes.code import Code
from recipe_ebpf.settings import TC_HOOK, Mode
from recipe_testbed.processes import Home, Process
from recipe_testbed.testbed import Testbed

RECEIVERS = ("h2", "h4", "h6", "h8")
_INTERVAL_SECONDS = 2


def _start_services(testbed: Testbed, listen: str, minutes: float) -> str:
    home = Home(folder := testbed.code_path.parent, testbed.environment())
    options = "--data", folder / "store", "--listen", listen, "--topology", testbed.topology_path
    url = Process(home, "collector", "recipe_collector", "run", *options).wait_for(r"(?<=serving )\S+(?=\n)")
    decoders = [
        Process(
            home,
            f"decoder-{host}",
            *("recipe_decoder", "run", testbed.code_path, "--dev", "eth0", "--netns", testbed.namespace(host)),
            *("--collector", url, "--name", host, "--spool", folder / f"spool-{host}", "--max-flows", 10_000),
            *("--traffic", _INTERVAL_SECONDS, "--hook", TC_HOOK),
        )
        for host in RECEIVERS
    ]
    testbed.report_to(url, _INTERVAL_SECONDS)
    for decoder in decoders:
        decoder.wait_for("decoding on")
    Process(home, "traffic", "recipe_testbed.demo_traffic", testbed.name, minutes, *RECEIVERS).wait_for("sending")
    return url


def start_demo(name: str, listen: str, minutes: float) -> str:
    """All of it, or after an error none of it. Returns the address of the page."""
    testbed = Testbed.up("fat-tree:4", Code("rs", 16, wire=3), Mode(hook=TC_HOOK), name=name)
    try:
        return _start_services(testbed, listen, minutes)
    except BaseException:
        testbed.down()
        raise
