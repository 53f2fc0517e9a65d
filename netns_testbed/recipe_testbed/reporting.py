"""An agent on each switch of a testbed, which reports to a collector."""

import json
from pathlib import Path
from typing import Any

from recipe_agent.service import read_switch
from recipe_agent.status import switch_status
from recipe_common.errors import RecipeError
from recipe_common.files import write_atomically
from recipe_ebpf.kernel.netns import entered, is_followed
from recipe_testbed import state
from recipe_testbed.processes import Home, Process

_MOST_SWITCHES = 100  # An agent takes some 70 MB.


def _write_file(home: Home, node: dict[str, Any], **settings: object) -> Path | None:
    """For the switch as it runs now. None if it has no port."""
    if not (switches := switch_status(netns=node["namespace"])):
        return None
    with entered(node["namespace"]):
        if is_followed():
            raise RecipeError(f"an agent runs on {node['node']!r} already; bring the testbed down and up again")
    running, path = switches[0], home.folder / f"{node['namespace']}.yaml"
    settings |= {name: getattr(running, name) for name in ("id", "carrier", "protocol", "forward", "hook", "edge")}
    settings |= {"code": state.CODE, "devices": list(running.devices), "netns": node["namespace"]}
    settings |= {"version": 1, "name": node["node"], "spool": f"spool-{node['namespace']}"}
    write_atomically(path, json.dumps(settings, ensure_ascii=False).encode())
    read_switch(str(path))
    return path


def start_agent(home: Home, file: Path) -> Process:
    return Process(home, f"agent-{file.stem}", "recipe_agent", "run", file)


def start_agents(home: Home, nodes: list[dict[str, Any]], collector: str, interval: float) -> dict[Path, Process]:
    """`nodes` are as `describe` gives them. Returns the agents by their files. The first compiles for all."""
    nodes = [node for node in nodes if node["role"] == "switch"]
    if len(nodes) > _MOST_SWITCHES:
        raise RecipeError(f"{len(nodes)} agents would take too much memory; use a network of up to {_MOST_SWITCHES}")
    files = [file for node in nodes if (file := _write_file(home, node, collector=collector, interval=interval))]
    agents: dict[Path, Process] = {}
    for group in (files[:1], files[1:]):
        agents |= {file: start_agent(home, file) for file in group}
        for file in group:
            agents[file].wait_for("loaded switch")
    return agents
