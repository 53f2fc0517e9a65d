"""What a program or a script can rely on: public names with their signatures, and every command's flags."""

import dataclasses
import importlib
import inspect

PACKAGES = ("recipe_codes", "recipe_agent", "recipe_decoder", "recipe_testbed", "recipe_ebpf.layers")


def _parameters(name, function):
    """A line for each, with its place if it can be given by place, and its default if that is plain."""
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if one.kind == one.KEYWORD_ONLY else f"place {place}"
        is_plain = isinstance(one.default, int | float | str | tuple | None)
        default = "required" if one.default is one.empty else repr(one.default) if is_plain else "optional"
        yield f"{name}({one.name}: {where}, {default})"


def _members(name, cls):
    yield f"{name} is a {cls.__base__.__name__}"
    if dataclasses.is_dataclass(cls) or inspect.isfunction(vars(cls).get("__init__")):
        yield from _parameters(name, cls)
    for member in vars(cls) if not cls.__module__.endswith("layers") else ():
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(value := getattr(cls, member)) or inspect.ismethod(value):
                yield from _parameters(f"{name}.{member}", value)


def surface():
    for package in map(importlib.import_module, PACKAGES):
        for short in package.__all__:
            name, value = f"{package.__name__}.{short}", getattr(package, short)
            yield name
            yield from _members(name, value) if inspect.isclass(value) else _parameters(name, value)
    for package in PACKAGES[:4]:
        for verb, command in importlib.import_module(f"{package}.cli").main.commands.items():
            start = f"{package.replace('_', '-').removesuffix('s')} {verb}"
            yield start
            for option in (one for one in command.params if one.param_type_name == "option"):
                for flag in (*option.opts, *option.secondary_opts):
                    yield f"{start} {flag}" + " VALUE" * (not option.is_flag)
                    yield from (f"{start} {flag} {choice}" for choice in getattr(option.type, "choices", ()))
