"""recipe-collector. Heavy modules load inside the commands, so that --help and the questions are quick."""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import reduce
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import click

from recipe_collector.questions import answers
from recipe_common import systemd
from recipe_common.console import Commands, json_option, note, print_json, print_table, working
from recipe_common.errors import UsageError
from recipe_common.examples import example_command
from recipe_common.web_client import TOKEN_VARIABLE, Service, bearer, read_token
from recipe_events.flows import FILTER_FIELDS

PORT = 9466
Command = Callable[..., None]

_CLIENT = (
    click.option("--url", default=f"http://127.0.0.1:{PORT}", envvar="RECIPE_COLLECTOR", help="The collector."),
    click.option("--token-file", metavar="FILE", help=f"Or put the token in {TOKEN_VARIABLE}."),
    click.option("--ca", metavar="FILE", help="Trust these certificates."),
)
_FORMATS = json_option, click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
_RANGE = (
    click.option("--since", metavar="TIME", help="Like 15m, 1h or 7d ago, or 2026-03-01T14:02 in UTC."),
    click.option("--until", metavar="TIME"),
    click.option("--through", multiple=True, metavar="SWITCH", help="A name or an ID. Repeatable."),
    click.option("--link", nargs=2, metavar="FROM TO", help="Two switches, in the flows' direction."),
    click.option("--limit", default=100, help="Rows."),
)
_FILTERS = (
    *_RANGE,
    click.option("--src", metavar="PREFIX"),
    click.option("--dst", metavar="PREFIX"),
    click.option("--prefix", metavar="PREFIX", help="At either end."),
    click.option("--port", type=int, help="At either end."),
    *(
        click.option(
            f"--{name.replace('_', '-')}",
            type=click.Choice(list(one.stored_choices), case_sensitive=False) if one.stored_choices else str,
            help=one.meaning,
        )
        for name, one in FILTER_FIELDS.items()
    ),
    click.option("--provisional", is_flag=True, help="Also count paths that are only decoded."),
)


def _with(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: reduce(lambda decorated, option: option(decorated), reversed(options), command)


def _default_data() -> Path:
    if "STATE_DIRECTORY" in os.environ or os.geteuid() == 0:
        return Path(os.environ.get("STATE_DIRECTORY", "/var/lib/recipe-collector"))
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "recipe-collector")


@click.group(cls=Commands)
@click.version_option(package_name="recipe-xdp")
def main() -> None:
    """Keep the events of many decoders, and answer questions about the whole network."""


main.add_command(example_command(Path(__file__).with_name("examples")))


@main.command()
@click.option("--data", metavar="FOLDER", help="[default: /var/lib/recipe-collector, or in ~/.local/state]")
@click.option("--listen", default=str(PORT), metavar="[ADDRESS:]PORT", help="Loopback unless told otherwise.")
@click.option("--clickhouse", "servers", multiple=True, metavar="URL", help="Store there. Give each of a cluster.")
@click.option("--cluster", metavar="NAME", help="As the servers' configuration has it.")
@click.option("--topology", metavar="FILE", help="Switch names, and the map.")
@click.option("--retention", default=30, type=click.IntRange(1, 36_500), metavar="DAYS", help="Keep events so long.")
@click.option("--write-token-file", metavar="FILE", help="For decoders and `send`.")
@click.option("--read-token-file", metavar="FILE", help="For questions, the page and the metrics.")
@click.option("--tls-cert", metavar="FILE", help="Serve HTTPS with this PEM chain.")
@click.option("--tls-key", metavar="FILE")
def run(
    data: str | None,
    listen: str,
    servers: tuple[str, ...],
    cluster: str | None,
    topology: str | None,
    retention: int,
    write_token_file: str | None,
    read_token_file: str | None,
    tls_cert: str | None,
    tls_key: str | None,
) -> None:
    """Take events, and serve the API and the page, until stopped."""
    if bool(tls_cert) != bool(tls_key) or (data and servers) or (cluster and not servers):
        raise UsageError("--tls-cert needs --tls-key, --cluster needs --clickhouse, and that takes the place of --data")
    with ExitStack() as stack:
        with working("opening the store"):
            from recipe_collector.collector import Collector
            from recipe_collector.questions.names import Names
            from recipe_collector.store.engines import Embedded, Servers
            from recipe_collector.web import server
            from recipe_collector.web.access import Tokens, is_loopback
            from recipe_collector.web.app import make_app
            from recipe_common.serving import parse_listen
            from recipe_topology.loading import load_topology

            (host, port), tls = parse_listen(listen), (tls_cert, tls_key) if tls_cert and tls_key else None
            tokens = Tokens(*(read_token(path) if path else None for path in (write_token_file, read_token_file)))
            tokens.check(host)
            if tls:
                server.check_certificate(*tls)
            names = Names(load_topology(topology) if topology else None)
            listener = stack.enter_context(server.listen_on(host, port))
            engine = Servers(servers, cluster) if servers else Embedded(Path(data) if data else _default_data())
            collector = stack.enter_context(Collector(stack.enter_context(closing(engine)), names, retention, note))

        def on_ready() -> None:
            if not tls and not is_loopback(host):
                note("warning: tokens and events cross the network in the clear; give --tls-cert and --tls-key")
            note(f"serving http{'s' * bool(tls)}://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}")
            systemd.notify("READY=1")

        server.serve(make_app(collector, tokens), listener, tls, on_ready)


@main.command()
@click.argument("file")
@_with(*_CLIENT)
@working("checking and sending the events")
def send(file: str, url: str, token_file: str | None, ca: str | None) -> None:
    """Send a FILE of JSON lines, as a decoder prints them; - is standard input. An event counts once, however often."""
    from recipe_collector.intake.saved import send_file

    counts = send_file(file, Service(url, bearer(token_file), ca))
    note(
        f"sent {counts['events']} events"
        + f", and skipped {counts['skipped']} of other types" * bool(counts["skipped"])
    )


@working("waiting for the collector")
def _ask(
    route: str,
    shape: str,
    url: str,
    token_file: str | None,
    ca: str | None,
    as_json: bool,
    as_csv: bool,
    if_none: str = "nothing matches",
    **filters: Any,
) -> None:
    if as_json and as_csv:
        raise UsageError("choose one of --json and --csv")
    given = {name: value for name, value in filters.items() if value is not None and value is not False}
    query = urlencode(given, doseq=True, errors="replace")
    try:
        rows = json.loads(Service(url, bearer(token_file), ca).request(f"/api/v1/{route}?{query}"))
    except ValueError:
        rows = None
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise UsageError(f"{url} is no collector; check --url")
    if as_json:
        print_json(rows)
    elif as_csv:
        click.echo(answers.to_csv(shape, rows), nl=False)
    elif rows:
        print_table(answers.cells(shape, rows, lambda cell: cell.replace("\n", "\\n")))
    else:
        note(if_none)
    if len(rows) == filters.get("limit") and not as_json:
        note(f"these are the first {len(rows)}; raise --limit for more")


@main.command()
@click.option("--incomplete", is_flag=True, help="The flows that gave no path, instead.")
@_with(*_FILTERS, *_CLIENT, *_FORMATS)
def flows(incomplete: bool, **options: Any) -> None:
    """List flows with their paths, the latest first."""
    _ask("incomplete" if incomplete else "flows", "flows", **options)


@main.command()
@click.option("--hosts", is_flag=True, help="Also list losses that follow a host.")
@_with(*_RANGE, *_CLIENT, *_FORMATS)
def blame(**options: Any) -> None:
    """Name the links and switches that lose packets; by default in the last hour that has --traffic events."""
    remedy = "this needs decoders with --traffic" + ", and --hosts lists what follows a host" * (not options["hosts"])
    _ask("blame", "blame", if_none=f"nothing is to blame; {remedy}", **options)


def _add_question(name: str, description: str, *filters: Callable[[Command], Command]) -> None:
    main.command(name, help=description)(
        _with(*filters, *_CLIENT, *_FORMATS)(lambda **asked: _ask(name, name, **asked))
    )


_add_question("changes", "List changes of path, the latest first.", *_FILTERS)
_add_question("paths", "List paths by their flows, each with its share between its two ends.", *_FILTERS)
_add_question("links", "List directed links by their flows.", *_FILTERS)
_add_question("switches", "List switches by their flows.", *_FILTERS)
_add_question("decoders", "List the decoders that have called, the silent ones first.")
