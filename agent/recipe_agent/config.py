"""A switch's configuration file."""

from dataclasses import dataclass
from pathlib import Path

from recipe_common.errors import RecipeError, UsageError
from recipe_common.files import FilePath, read_text
from recipe_common.yamltree import Tree, read_yaml
from recipe_ebpf.settings import Mode
from recipe_topology.switch_id import parse_switch_id

VERSION = 1
_REQUIRED = ("code", "id", "devices")
_KEYS = ("version", *_REQUIRED, "netns", "carrier", "protocol", "forward", "mtu", "hook", "edge", "egress")
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class SwitchConfig:
    code: Path
    switch_id: int
    devices: list[str]
    mode: Mode
    netns: str | None
    edge: list[str]
    egress: list[str]


def _mode(fields: dict[str, Tree]) -> Mode:
    keys = "carrier", "protocol", "forward", "mtu", "hook"
    text = {key: fields[key].text(key).strip().lower() for key in keys if key in fields}
    if text.get("forward", "no") not in _TRUTH:
        raise fields["forward"].error("forward is true or false")
    if "mtu" in text and not (text["mtu"].isdecimal() and len(text["mtu"]) < 7):
        raise fields["mtu"].error("mtu is a number of bytes")
    return Mode(
        carrier=text.get("carrier", Mode.carrier),
        protocol=text.get("protocol", Mode.protocol),
        forward=_TRUTH[text.get("forward", "no")],
        mtu=int(text["mtu"]) if "mtu" in text else None,
        hook=text.get("hook", Mode.hook),
    )


def _parse(root: Tree, folder: Path) -> SwitchConfig:
    root.check_version(VERSION)
    fields = root.fields("a switch's configuration", _KEYS)
    for key in _REQUIRED:
        if key not in fields:
            raise RecipeError(f"`{key}` is missing; a switch needs {', '.join(_REQUIRED)}")

    def names(key: str) -> list[str]:
        found = [item.text("an interface") for item in fields[key].items(key)] if key in fields else []
        for name in (name for name in found if not name.isprintable()):
            raise fields[key].error(f"{name[:40]!r} is no interface's name; remove the invisible character")
        return found

    try:
        switch_id = parse_switch_id(fields["id"].text("id"))
    except UsageError as error:
        raise fields["id"].error(str(error)) from None
    return SwitchConfig(
        code=folder / fields["code"].text("code"),
        switch_id=switch_id,
        devices=names("devices"),
        mode=_mode(fields),
        netns=fields["netns"].text("netns") if "netns" in fields else None,
        edge=names("edge"),
        egress=names("egress"),
    )


def read_config(path: FilePath) -> SwitchConfig:
    """A relative path in the file starts from the file's folder."""
    text = read_text(path, limit_mb=1)
    try:
        return read_yaml(text, lambda root: _parse(root, Path(path).parent))
    except RecipeError as error:
        raise RecipeError(f"{path}: {error}") from None
