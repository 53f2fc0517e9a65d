"""The routes."""

import asyncio
import json
from collections.abc import Callable
from http import HTTPStatus
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal
from urllib.parse import unquote

from fastapi import FastAPI, Header, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel, ConfigDict, Field, create_model

from recipe_collector import limits
from recipe_collector.collector import Collector
from recipe_collector.questions import answers
from recipe_collector.questions.answers import Row
from recipe_collector.questions.filters import Filters, parse_filters
from recipe_collector.web import bodies
from recipe_collector.web.access import Guard, Tokens
from recipe_collector.web.metrics import collect
from recipe_common.console import printable
from recipe_common.errors import RecipeError
from recipe_common.serving import registry_of
from recipe_events.flows import FILTER_FIELDS
from recipe_events.schemas import event_schemas

_BATCHES_AT_ONCE = 3  # Each takes some 100 MB while it is read.
_EVENTS = [{"title": name} | schema for name, schema in event_schemas().items()]
_A_LINE = {"type": "string", "contentMediaType": "application/json", "contentSchema": {"anyOf": _EVENTS}}
_LINES = {"requestBody": {"content": {"application/x-ndjson": {"schema": _A_LINE}}}}
_ROWS: dict[int | str, dict[str, Any]] = {
    200: {"content": {"application/json": {"schema": {"type": "array", "items": {"type": "object"}}}, "text/csv": {}}}
}


class AskedOfPaths(BaseModel):
    model_config = ConfigDict(extra="forbid")

    since: str | None = Field(None, description="Like 15m, 1h or 7d ago, or 2026-03-01T14:02 in UTC.")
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


def _json(value: object) -> Response:
    return Response(json.dumps(value), media_type="application/json")


def _add_questions(app: FastAPI, collector: Collector) -> None:
    questions = collector.questions

    def filters(asked: AskedOfPaths) -> Filters:
        return parse_filters(collector.names, **asked.model_dump(exclude={"format", "ids", "hosts"}))

    def respond(asked: AskedOfPaths, shape: str, rows: list[Row]) -> Response:
        answers.add_names(rows, collector.names)
        if shape == "blame":
            answers.describe_findings(rows)
        if asked.format == "csv":
            return Response(answers.to_csv(shape, rows).encode(errors="replace"), media_type="text/csv")
        if asked.ids == "text":
            answers.spell_ids(rows)
        return _json(rows)

    def add(name: str, summary: str, ask: Callable[[Filters], list[Row]], shape: str | None = None) -> None:
        @app.get(f"/api/v1/{name}", summary=summary, operation_id=name, responses=_ROWS)
        def answer(asked: Annotated[Asked, Query()]) -> Response:
            return respond(asked, shape or name, ask(filters(asked)))

    add("flows", "The latest events that give a flow's path", questions.flows)
    add("incomplete", "The latest flows that gave no path", lambda asked: questions.flows(asked, True), "flows")
    add("changes", "The latest changes of path", questions.changes)
    add("paths", "The busiest paths, with their shares between the same two switches", questions.paths)
    add("links", "The busiest directed links", questions.links)
    add("switches", "The busiest switches", questions.switches)

    @app.get("/api/v1/blame", summary="The links and switches that lose packets", operation_id="blame", responses=_ROWS)
    def blame(asked: Annotated[AskedOfLosses, Query()]) -> Response:
        """Without `since`, in the last hour that has `traffic` events."""
        return respond(asked, "blame", collector.suspects.ask(filters(asked), asked.hosts))

    @app.get("/api/v1/decoders", summary="When each decoder last called", operation_id="decoders", responses=_ROWS)
    def decoders() -> Response:
        return _json(collector.decoders())

    @app.get("/api/v1/topology", summary="The switches and links of --topology", operation_id="topology")
    def topology() -> Response:
        return _json(collector.drawing)


def _add_intake(app: FastAPI, collector: Collector) -> None:
    turns = asyncio.Semaphore(_BATCHES_AT_ONCE)

    @app.post("/api/v1/events", summary="Store JSON lines, all or none", operation_id="send", openapi_extra=_LINES)
    async def events(
        request: Request,
        content_encoding: Annotated[str, Header()] = "",
        recipe_decoder: Annotated[str, Header(max_length=1000, description="Its name, percent-encoded.")] = "",
        recipe_dropped: Annotated[int, Header(ge=0, lt=2**63, description="Events that its spool has dropped.")] = 0,
    ) -> dict[str, int]:
        """The answer comes once they are durable. An event that is sent twice counts once."""
        bodies.check_length(request)
        if recipe_decoder:
            collector.intake.note_call(printable(unquote(recipe_decoder))[:200], recipe_dropped)
        async with turns:
            body = await bodies.read_body(request)
            return await run_in_threadpool(lambda: collector.take(bodies.unpack(body, content_encoding)))


def make_app(collector: Collector, tokens: Tokens) -> FastAPI:
    # FastAPI's own pages for the description would load scripts from the internet.
    app = FastAPI(title="recipe-collector", version=version("recipe-xdp"), docs_url=None, redoc_url=None)
    app.add_middleware(Guard, tokens=tokens)

    def refuse(status: int, message: str) -> Response:
        collector.refusals[int(status)] += 1
        return JSONResponse({"detail": printable(message)}, status)

    @app.exception_handler(RecipeError)
    def refused(request: Request, error: RecipeError) -> Response:
        return refuse(getattr(error, "status", HTTPStatus.BAD_REQUEST), str(error))

    @app.exception_handler(RequestValidationError)
    def invalid(request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        return refuse(HTTPStatus.BAD_REQUEST, f"{str(first['loc'][-1])[:60]}: {first['msg']}; see /openapi.json")

    @app.get("/healthz", summary="200 while the store answers", operation_id="health")
    def health() -> dict[str, bool]:
        collector.engine.query("SELECT 1")
        return {"ready": True}

    @app.get("/metrics", summary="For Prometheus", operation_id="metrics")
    def metrics() -> Response:
        return Response(generate_latest(registry_of(lambda: collect(collector))), media_type=CONTENT_TYPE_LATEST)

    _add_intake(app, collector)
    _add_questions(app, collector)
    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    return app
