"""At build time, fetch the libraries that the collector's page draws with."""

import base64
import hashlib
import io
import os
import subprocess
import sys
import tarfile
import urllib.request
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = "collector/recipe_collector/web/static/vendor"


class Package(NamedTuple):
    name: str
    version: str
    sha512: str
    files: tuple[str, ...]


LIBRARIES = (
    Package(
        "cytoscape",
        "3.35.1",
        "Eq7vF+RzjDVmUrfm/FpgVHHhnHKEjHLhbLlvbLfsUnDYgQHZ3WoQzMUWPz5F5OCDSBmoobMmL5xGqvrPOmzcAg==",
        ("LICENSE", "dist/cytoscape.min.js"),
    ),
    Package(
        "uplot",
        "1.6.32",
        "KIMVnG68zvu5XXUbC4LQEPnhwOxBuLyW1AHtpm6IKTXImkbLgkMy+jabjLgSLMasNuGGzQm/ep3tOkyTxpiQIw==",
        ("LICENSE", "dist/uPlot.min.css", "dist/uPlot.iife.min.js"),
    ),
)


def _registry() -> str:
    """The one that npm would use, if there is an npm."""
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.check_output(["npm", "config", "get", "registry"], text=True, timeout=60).strip()
    return os.environ.get("NPM_CONFIG_REGISTRY", "https://registry.npmjs.org")


def fetch(package: Package, parent: Path) -> Path:
    """Unless it is there. Returns its last file."""
    name, version, sha512, files = package
    folder = parent / f"{name}-{version}"
    if (last := folder / Path(files[-1]).name).exists():
        return last
    with urllib.request.urlopen(f"{_registry().rstrip('/')}/{name}/-/{name}-{version}.tgz", timeout=30) as answer:
        packed = answer.read()
    if base64.b64encode(hashlib.sha512(packed).digest()).decode() != sha512:
        raise RuntimeError(f"{name} {version} is not the file that was pinned; check the npm registry in use")
    folder.mkdir(parents=True, exist_ok=True)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        for file in files:
            member = archive.extractfile(f"package/{file}")
            assert member
            (folder / Path(file).name).write_bytes(member.read())
    return last


class PageLibraries(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        for library in LIBRARIES:
            try:
                fetch(library, Path(self.root, FOLDER))
            except OSError as error:  # The lists work without them, and the page says what is missing.
                print(f"warning: cannot fetch {library.name} ({error}), which the page draws with", file=sys.stderr)
        build_data["artifacts"].append(f"/{FOLDER}/*/*")
