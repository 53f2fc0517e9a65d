"""What a running collector can read again: its topology, its tokens and its certificate."""

import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from recipe_collector.questions.names import Names
from recipe_collector.web.access import Tokens
from recipe_common.errors import RecipeError
from recipe_common.web_client import read_token
from recipe_topology.loading import load_topology


@dataclass(frozen=True)
class Loaded:
    tokens: Tokens
    tls: ssl.SSLContext | None
    names: Names
    drawing: dict[str, Any]


def _tls_context(certificate: str, key: str) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise RecipeError(f"cannot use {certificate} with {key}: {error}; give a PEM chain and its plain key") from None
    return context


class Settings:
    def __init__(
        self,
        host: str,
        token_files: tuple[str | None, str | None],
        tls_files: tuple[str, str] | None,
        topology_file: str | None,
    ) -> None:
        """The write token's file comes first."""
        self._host, self._token_files, self._tls_files, self._topology_file = (
            host,
            token_files,
            tls_files,
            topology_file,
        )
        self.load()
        self._named: tuple[Loaded, Mapping[int, str], Names] = self.now, {}, self.now.names

    def names(self, told: Mapping[int, str]) -> Names:
        """With the agents' own."""
        loaded, last_told, names = self._named
        if loaded is not self.now or last_told is not told:
            self._named = (loaded := self.now), told, (names := Names(loaded.names.topology, told))
        return names

    def load(self) -> None:
        """All or nothing."""
        tokens = Tokens(*(read_token(path) if path else None for path in self._token_files))
        tokens.check(self._host)
        tls = _tls_context(*self._tls_files) if self._tls_files else None
        names = Names(load_topology(self._topology_file) if self._topology_file else None)
        self.now = Loaded(tokens, tls, names, names.drawing())
