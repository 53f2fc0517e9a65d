"""Loading a switch's programs onto no interface, to see that this kernel takes them."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from recipe_codes.code import Code
from recipe_codes.codefile import load_code
from recipe_codes.design import design_code
from recipe_codes.scope import Scope
from recipe_ebpf.programs import SwitchBuild, new_sink, new_switch
from recipe_ebpf.settings import TC_HOOK, Mode


def _largest_builds() -> list[SwitchBuild]:
    """For each carrier, every feature at once, which is the hardest for the verifier."""
    scope = Scope.parse(["10.0.0.0/8"], ["10.0.0.0/8"], ["tcp", "icmp"], ["1"], 0.5)
    return [
        SwitchBuild(Code("rs", 8, 4, scope=scope, wire=2), Mode(forward=True), True, True),
        SwitchBuild(design_code("ss", 2, fragments=4, rows=4, scope=scope), Mode("option", "d", True), True, True),
    ]


def builds_to_try(path: str | None, mode: Mode, edge: Sequence[str], egress: Sequence[str]) -> list[SwitchBuild]:
    if path is None and mode == Mode() and not edge and not egress:
        return _largest_builds()
    code = load_code(path) if path else Code("rs", 8) if mode.protocol == "t" else design_code("ss", 8)
    return [SwitchBuild(code, mode, bool(edge), bool(egress))]


def try_builds(builds: Sequence[SwitchBuild]) -> None:
    """Raises what `load`, or a decoder with the same code, would raise."""
    switches = [new_switch(build, 1, lanes=1) for build in builds]
    loads = [*switches, new_sink(builds[0].code)]
    hooks = ["at_tc"] + ["at_xdp"] * (builds[0].mode.hook != TC_HOOK)  # The tc hook also stands in for generic XDP.
    wanted = [(load, hook) for load in loads for hook in hooks] + [(switch, "egress") for switch in switches]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda program: getattr(*program), wanted))
    if builds[0].mode.forward:
        switches[0].open_lanes({})
