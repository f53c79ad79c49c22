"""A node that expects `interrupt()` to return its own data must not store our answer as that."""

import json
import typing
from collections.abc import Iterable, Mapping
from typing import Any

from langchain_core.messages import ToolMessage

from .._values import fields_of, plain
from ..errors import CannotResume
from .question import Answer
from .scope import Scope

_FIT_FOR_A_RECORD = (Any, object, bool, dict, list, Mapping, Answer)


def in_writes(
    scope: Scope, writes: Iterable[tuple[str, Any]], state_key: str
) -> CannotResume | None:
    """A record of the decision is fine: under `state_key`, or where no data is or belongs."""
    answers = scope.plain_answers
    state = scope.input if isinstance(scope.input, Mapping) else fields_of(scope.input) or {}
    for key, value in writes if answers else ():
        channel = scope.graph.channels.get(key)
        if channel is None or key == state_key or not _mentions(value, answers):
            continue
        is_data = key in scope.reviewed_keys or not _is_record(state.get(key))
        if is_data or not (_is_record(value) and _takes_a_record(channel.ValueType)):
            return _refusal(scope, f"wrote Pausegate's answer to {key!r}")
    return None


def in_result(scope: Scope, result: Any) -> CannotResume | None:
    is_object = isinstance(result, ToolMessage) and str(result.content).startswith("{")
    if is_object and _mentions(result.content, scope.plain_answers):
        return _refusal(scope, "returned Pausegate's answer as its result")
    return None


def _mentions(value: Any, answers: Iterable[str]) -> bool:
    text = json.dumps(plain(value))
    return "proceed" in text and any(pause_id in text for pause_id in answers)


def _is_record(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_record, value))
    is_answer = isinstance(value, Mapping) and value.keys() >= {"proceed", "pause_id"}
    return is_answer or value is None or value == {} or isinstance(value, bool)


def _takes_a_record(hint: Any) -> bool:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (dict, Mapping) or not parts:
        return (origin or hint) in _FIT_FOR_A_RECORD
    return any(map(_takes_a_record, parts))


def _refusal(scope: Scope, what: str) -> CannotResume:
    return CannotResume(
        f"{scope.name!r} {what}, so that was dropped and the run stopped; to get a value or an "
        f"answer, pass GatedGraph(interrupts={{{scope.name!r}: Edit() or Question()}}), or reply="
    )
