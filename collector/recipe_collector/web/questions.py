"""The routes that answer questions."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal

from fastapi import FastAPI, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field, create_model

from recipe_collector import limits
from recipe_collector.collector import Collector
from recipe_collector.questions import answers
from recipe_collector.questions.asking import Page
from recipe_collector.questions.filters import Filters, cursor_of, parse_filters
from recipe_collector.web.settings import Settings
from recipe_collector.web.turns import Turns, address_of
from recipe_events.flows import FILTER_FIELDS

_ROWS: dict[int | str, dict[str, Any]] = {
    200: {
        "content": {"application/json": {"schema": {"type": "array", "items": {"type": "object"}}}, "text/csv": {}},
        "headers": {
            answers.NEXT: {"description": "The `cursor` for further rows, if any.", "schema": {"type": "string"}},
            answers.NOTE: {"description": "What the rows cannot say, if anything.", "schema": {"type": "string"}},
        },
    }
}


class AskedOfPaths(BaseModel):
    model_config = ConfigDict(extra="forbid")

    since: str | None = Field(None, description=answers.TIME_FORMS)
    until: str | None = Field(None, description="The same.")
    through: list[str] = Field([], description="A switch's name or ID. Repeatable.")
    link: list[str] = Field([], description="Twice: the switch that flows leave, and the one that they reach.")
    limit: int = Field(Filters.limit, description=f"Up to {limits.ROWS} rows.")
    format: Literal["json", "csv"] = "json"
    ids: Literal["number", "text"] = Field("number", description="JavaScript needs text for 64-bit IDs.")


class _AskedOfFlows(AskedOfPaths):
    src: str | None = Field(None, description="An address or a prefix.")
    dst: str | None = Field(None, description="An address or a prefix.")
    prefix: str | None = Field(None, description="At either end.")
    port: int | None = Field(None, description="At either end.")
    provisional: bool = Field(False, description="Also count paths that are only decoded.")
    cursor: str | None = Field(None, description=f"From the {answers.NEXT} header of the page before.")


_EQUAL: dict[str, Any] = {
    name: (str | None, Field(None, description=one.meaning, examples=list(one.stored_choices) or None))
    for name, one in FILTER_FIELDS.items()
}
if TYPE_CHECKING:
    Asked = _AskedOfFlows
else:
    Asked = create_model("Asked", __base__=_AskedOfFlows, **_EQUAL)


class AskedOfLosses(AskedOfPaths):
    hosts: bool = Field(False, description="Also list losses that follow hosts, and are not the network's.")


class AskedOfRunning(Asked):
    active: bool = Field(False, description="Flows that ran in the range, whenever they were confirmed.")


def _json(value: object) -> Response:
    return Response(json.dumps(value), media_type="application/json")


def _blind_to_active(collector: Collector, filters: Filters) -> list[str]:
    older = (
        sum(not row["reports_active"] and not row["silent"] for row in collector.decoders()) if filters.active else 0
    )
    return [f"{older} of the decoders do not report running flows, so theirs are missing; upgrade them"] * bool(older)


def add_questions(app: FastAPI, collector: Collector, settings: Settings) -> None:
    questions, turns = collector.questions, Turns(limits.QUESTIONS_AT_ONCE)

    def respond(asked: AskedOfPaths, shape: str, ask: Callable[[Filters], Page]) -> Response:
        names = settings.now.names
        filters = parse_filters(names, **asked.model_dump(exclude={"format", "ids", "hosts"}))
        rows, position, notes = ask(filters)
        answers.add_names(rows, names)
        if shape == "blame":
            answers.describe_findings(rows)
        if asked.ids == "text" and asked.format == "json":
            answers.spell_ids(rows)
        if asked.format == "csv":
            response = Response(answers.to_csv(shape, rows).encode(errors="replace"), media_type="text/csv")
        else:
            response = _json(rows)
        if position:
            response.headers[answers.NEXT] = cursor_of(filters, position)
        if notes := [*notes, *_blind_to_active(collector, filters)]:
            response.headers[answers.NOTE] = ". ".join(notes)
        return response

    async def in_turn(request: Request, work: Callable[[], Response]) -> Response:
        return await turns.run((address_of(request), request.scope["path"]), work)

    def add(name: str, summary: str, ask: Callable[[Filters], Page], model: type[AskedOfPaths]) -> None:
        @app.get(f"/api/v1/{name}", summary=summary, operation_id=name, responses=_ROWS)
        async def answer(request: Request, asked: Annotated[model, Query()]) -> Response:  # type: ignore[valid-type]
            return await in_turn(request, lambda: respond(asked, name, ask))

    add("flows", "The latest events that give a flow's path", questions.flows, AskedOfRunning)
    add("incomplete", "The latest flows that gave no path", questions.incomplete, Asked)
    add("changes", "The latest changes of path", questions.changes, Asked)
    add("paths", "The busiest paths, with their shares between the same two switches", questions.paths, AskedOfRunning)
    add("links", "The busiest directed links", questions.links, AskedOfRunning)
    add("switches", "The busiest switches", questions.switches, AskedOfRunning)

    @app.get("/api/v1/blame", summary="The links and switches that lose packets", operation_id="blame", responses=_ROWS)
    async def blame(asked: Annotated[AskedOfLosses, Query()]) -> Response:
        """Without `since`, in the last hour that has `traffic` events."""

        def ask(filters: Filters) -> Page:
            return Page(collector.suspects.ask(filters, asked.hosts))

        # They go one at a time, so all who ask count as one.
        return await turns.run("blame", lambda: respond(asked, "blame", ask))

    @app.get("/api/v1/decoders", summary="When each decoder last called", operation_id="decoders", responses=_ROWS)
    async def decoders(request: Request) -> Response:
        return await in_turn(request, lambda: _json(collector.decoders()))

    @app.get("/api/v1/topology", summary="The switches and links of --topology", operation_id="topology")
    async def topology(request: Request) -> Response:
        return await in_turn(request, lambda: _json(settings.now.drawing))
