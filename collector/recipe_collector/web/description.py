"""The answers' rows in the API's description."""

from typing import Any

import msgspec
from fastapi import FastAPI

from recipe_collector.questions import answers, rows
from recipe_events.schemas import event_schemas

_SCHEMAS = "#/components/schemas/"
_ROWS = [kind for kind in vars(rows).values() if isinstance(kind, type) and issubclass(kind, msgspec.Struct)]
_HEADERS = {
    answers.NEXT: {"description": "The `cursor` for further rows, if any.", "schema": {"type": "string"}},
    answers.NOTE: {"description": "What the rows cannot say, if anything.", "schema": {"type": "string"}},
}
FLOW_EVENT = "FlowEvent"

Responses = dict[int | str, dict[str, Any]]


def one(row: str) -> Responses:
    return {200: {"content": {"application/json": {"schema": {"$ref": _SCHEMAS + row}}}}}


def list_of(row: str, is_paged: bool = True) -> Responses:
    as_json = {"application/json": {"schema": {"type": "array", "items": {"$ref": _SCHEMAS + row}}}}
    return {200: {"content": as_json | {"text/csv": {}}, "headers": _HEADERS} if is_paged else {"content": as_json}}


def describe_rows(app: FastAPI) -> None:
    """Once all routes are there. FastAPI keeps the description that it has made."""
    kinds = [kind for kind in _ROWS if kind is not msgspec.Struct]
    _, schemas = msgspec.json.schema_components(kinds, ref_template=_SCHEMAS + "{name}")
    app.openapi()["components"]["schemas"] |= schemas | {FLOW_EVENT: event_schemas()[FLOW_EVENT]}
