"""Checks of a host and of the switch that runs on it, each with its remedy."""

import os
from collections.abc import Iterator, Sequence

from recipe_agent.doctor import offloads, ports
from recipe_agent.doctor.findings import OK, Finding
from recipe_agent.doctor.redirects import examine_redirects
from recipe_agent.wiring import Wiring
from recipe_ebpf.installed import Attachment, Installed, Survey
from recipe_ebpf.kernel.interfaces import Interface, select
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.settings import Mode


def _running(survey: Survey, switch: Installed, places: Sequence[Attachment]) -> Iterator[Finding]:
    yield from ports.examine_switch(survey, switch, places)
    modes = {at.interface: at.mode for at in places}
    yield from offloads.for_switch(modes, switch.description["wire"], switch.description["carrier"])


def _for_forwarding(survey: Survey, chosen: Sequence[Interface]) -> list[Finding]:
    return [*offloads.for_forwarding(chosen), *examine_redirects(survey, chosen)]


def load_warnings(device: str, netns: str | None) -> list[str]:
    """What `load` should say about the switch that it has just put on `device`."""
    with entered(netns):
        survey = Survey()
        switch = survey.owner(select(survey.interfaces, [device])[0])
        if switch not in (switches := survey.switches()):
            return []
        findings = list(_running(survey, switch, switches[switch]))
        findings += offloads.for_cards([at.interface for at in switches[switch]])
        if switch.description["forward"]:
            chosen = [port for port in survey.interfaces if port.is_ethernet]
            findings += [*ports.examine_forwarding(survey, chosen), *_for_forwarding(survey, chosen)]
    return list(dict.fromkeys(finding.message for finding in findings if finding.level != OK))


def examine_router(devices: Sequence[str], netns: str | None, mode: Mode, wire: int | None) -> list[Finding]:
    """As it runs, and as it would run after a load on `devices`, or on every port if it has no switch.

    Without a `wire`, that of the running switch is meant, or else the default.
    """
    if os.geteuid() != 0:
        return []
    with entered(netns):
        survey = Survey()
        switches, planned = survey.switches(), select(survey.interfaces, devices)
        chosen = planned or [port for port in survey.interfaces if port.carries_ip]
        to_load = Wiring.of(survey.interfaces, chosen if planned or not switches else [], [], [], mode).targets
        wire = wire or next((switch.description["wire"] for switch in switches), 1)
        modes = {port: offloads.likely_mode(port, mode.hook, wire) for port in to_load}
        findings = [*ports.examine_forwarding(survey, set(chosen)), *ports.examine_remains(survey)]
        findings += ports.examine_foreign_programs(survey, chosen, mode.hook)
        findings += [*ports.examine_coverage(survey, planned), *ports.examine_stacking(survey, planned, mode)]
        for switch, places in switches.items():
            findings += _running(survey, switch, places)
        findings += [*offloads.for_switch(modes, wire, mode.carrier), *offloads.for_cards(chosen)]
        findings += offloads.for_larger_mtus({port: at.mode for port, at in survey.serving.items()} | modes)
        if mode.forward or any(switch.description["forward"] for switch in switches):
            findings += _for_forwarding(survey, chosen)
    return list(dict.fromkeys(findings))
