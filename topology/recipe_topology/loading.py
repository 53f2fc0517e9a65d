"""A topology from a generator's name or a file of any supported format."""

import os
import re

from recipe_common.errors import RecipeError, UsageError
from recipe_common.files import FilePath, read_text
from recipe_topology.generators import generate
from recipe_topology.model import Topology
from recipe_topology.yaml_format import parse_topology
from recipe_topology.zoo import parse_gml, parse_graphml

MAX_FILE_MB = 8


def load_topology(source: FilePath) -> Topology:
    """`chain:N`, `fat-tree:K`, `leaf-spine:LxS`, or a YAML, GML or GraphML file."""
    name = os.fspath(source)
    if generated := generate(name):
        return generated
    if not os.path.exists(name):
        raise UsageError(f"there is no topology {name}; give a file, chain:N, fat-tree:K or leaf-spine:LxS")
    text = read_text(name, MAX_FILE_MB)
    if text.lstrip().startswith("<"):
        parse = parse_graphml
    elif name.lower().endswith(".gml") or re.search(r"(?m)^[ \t]*graph\s*\[", text):
        parse = parse_gml
    else:
        parse = parse_topology
    try:
        return parse(name, text)
    except RecipeError as error:
        raise RecipeError(f"{name}: {error}") from None
