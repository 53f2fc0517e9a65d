"""YAML as a tree of text with line numbers: `no`, `010` and `1e3` stay as they were typed."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import yaml

from recipe_common.errors import RecipeError

MAX_DEPTH = 8
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
# They look like a space or like nothing, and come with text that is copied from a page.
_INVISIBLE = re.compile("[\u00a0\u2000-\u200b\u202f\u205f\u2060\u3000\ufeff]")

Parsed = TypeVar("Parsed")


@dataclass(frozen=True)
class Tree:
    line: int
    value: "str | list[Tree] | dict[str, Tree] | None"

    def error(self, message: str) -> RecipeError:
        return RecipeError(f"line {self.line}: {message}")

    def text(self, what: str) -> str:
        if not isinstance(self.value, str):
            raise self.error(f"{what} must be a single value")
        return self.value

    def items(self, what: str) -> "list[Tree]":
        """A list; a single value counts as a list of one."""
        if isinstance(self.value, dict):
            raise self.error(f"{what} must be a list")
        return [self] if isinstance(self.value, str) else self.value or []

    def fields(self, what: str, allowed: Collection[str] | None = None) -> "dict[str, Tree]":
        if isinstance(self.value, str | list):
            raise self.error(f"{what} must be a mapping of `key: value` lines")
        for key, child in (self.value or {}).items():
            if allowed is not None and key not in allowed:
                raise child.error(f"unknown key {key[:40]!r} in {what}; use {', '.join(allowed)}")
        return self.value or {}

    def check_version(self, known: int) -> None:
        version = self.fields("the file").get("version")
        if version is None:
            raise self.error(f"the format version is missing; begin the file with `version: {known}`")
        if version.value != str(known):
            raise version.error(f"this release reads version {known} only; correct it or upgrade recipe-xdp")


def _build(event: Any, events: Iterator[Any], depth: int) -> Tree:
    here = Tree(event.start_mark.line + 1, None)
    if isinstance(event, yaml.ScalarEvent):
        return here if not event.style and event.value in ("", "~") else Tree(here.line, event.value)
    if isinstance(event, yaml.AliasEvent):
        raise here.error("aliases are not supported; write the value out")
    if depth > MAX_DEPTH:
        raise here.error("this is nested too deeply; compare it with the examples")
    children = []
    while not isinstance(child := next(events), yaml.CollectionEndEvent):
        children.append(_build(child, events, depth + 1))
    if isinstance(event, yaml.SequenceStartEvent):
        return Tree(here.line, children)
    fields: dict[str, Tree] = {}
    for key, value in zip(children[::2], children[1::2], strict=True):
        if key.text("a key") in fields:
            raise key.error(f"{key.value!r} is given twice; remove or rename one")
        fields[key.text("a key")] = Tree(key.line, value.value)
    return Tree(here.line, fields)


def parse_yaml(text: str) -> Tree:
    try:
        events = yaml.parse(text, Loader=_LOADER)
        trees = (_build(event, events, 0) for event in events if isinstance(event, yaml.NodeEvent))
        documents = [tree for tree in trees if tree.value is not None]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise RecipeError(
            f"line {line}: not valid YAML ({error.problem}); indent with spaces, and quote names with : or #"
        ) from None
    except (yaml.YAMLError, UnicodeError):
        raise RecipeError("not valid YAML: it holds control characters; remove them") from None
    if not documents:
        raise RecipeError("the file is empty; start from one of the examples")
    if len(documents) > 1:
        raise documents[1].error("a second YAML document begins here; keep one in each file")
    return documents[0]


def read_yaml(text: str, interpret: Callable[[Tree], Parsed]) -> Parsed:
    """Where a false space is the cause of an error, it is named. In a name it may be meant."""
    try:
        return interpret(parse_yaml(text))
    except RecipeError as error:
        if not (found := list(_INVISIBLE.finditer(text))):
            raise
        try:
            interpret(parse_yaml(_INVISIBLE.sub(lambda one: " " * one[0].isspace(), text)))
        except RecipeError as other:
            if str(other) == str(error):
                raise error from None
    line, character = text.count("\n", 0, found[0].start()) + 1, found[0][0]
    name = "non-breaking space" if character == "\u00a0" else unicodedata.name(character).lower()
    more = f", and the {len(found) - 1} others," * (len(found) > 1)
    raise RecipeError(f"line {line}: it has a {name} (U+{ord(character):04X}); replace it{more} with a plain space")
