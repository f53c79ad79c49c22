"""How the value of an `interrupt()` becomes cards, and their decisions its answer."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, cast

from .._edits import edited
from .._json import encode
from .._questions import Request, summary_of
from .._values import plain, same
from ..errors import CannotResume, PausegateError
from ..models import Pause, PauseOptions
from .messages import tools_of, turn_of
from .question import Answer, Edit, Layout, Prompt, Question, answer_of
from .scope import Scope
from .tool_review import inbox_prompt, middleware_prompt

OURS = "pausegate"


def other_arguments(tool: str | None) -> PausegateError:
    return PausegateError(f"the node now asks to run {tool!r} with other arguments than decided")


def prompt_for(scope: Scope, raised: Any, schema: Any, layout: Layout) -> Prompt:
    """How to ask about the value of an interrupt in a node or a tool call."""
    value, tools, node, reply = plain(raised), tools_of(scope.graph), scope.task.name, layout.reply
    if review := middleware_prompt(value, schema, tools, lambda: turn_of(scope.task.input)):
        return review

    if isinstance(value, dict) and set(value) == {OURS}:
        fields = {"step": node, **value[OURS]}
        request = Request(fields.pop("summary"), cast(PauseOptions, fields))
        return Prompt([request], _answer, is_ours=True)

    match layout.interrupts.get(scope.name) or layout.interrupts.get(node):
        case Edit(key):
            return _edit_prompt(scope.name, raised, key)
        case Question() as question:
            return _question_prompt(scope.name, value, question)

    inbox = inbox_prompt(value, tools)
    if inbox and (reply is None or len(inbox.requests) > 1):
        return inbox
    options: PauseOptions = {"step": node, "action": {"tool": node, "args": value}}
    request = inbox.requests[0] if inbox else Request(summary_of(node, value), options)
    if reply is not None:

        def shaped(pauses: Sequence[Pause]) -> Any:
            if (own := reply(raised, _answer(pauses))) is not None:
                return own
            if inbox and (pauses[0].proceed or not inbox.requests[0].vital):
                return inbox.answer(pauses)
            return _answer(pauses) if pauses[0].proceed else None

        return Prompt([dataclasses.replace(request, vital=False)], shaped)
    # Any answer would look like a yes to `if interrupt(...)`, so a refusal stops the thread.
    return Prompt([dataclasses.replace(request, vital=True)], _answer)


def _edit_prompt(name: str, raised: Any, key: str | None) -> Prompt:
    value = plain(raised)
    if key is not None and not (isinstance(raised, Mapping) and key in raised):
        raise CannotResume(f"the Edit of {name!r} names {key!r}, which its interrupt lacks")
    if not isinstance(value, dict):
        return _edit_prompt(name, {"value": raised}, "value")

    def answer(pauses: Sequence[Pause]) -> Any:
        approved = pauses[0].approved_args
        if not isinstance(approved, dict) or set(approved) != set(value):
            raise CannotResume(f"the edited arguments must be an object of {sorted(value)}")
        if key is None:
            return edited("value", raised, approved)
        if not same({**approved, key: None}, {**value, key: None}):
            raise CannotResume(f"only {key!r} can be edited on this card")
        return _given(name, edited(key, raised[key], approved[key]))

    options: PauseOptions = {
        "step": name,
        "action": {"tool": name, "args": value},
        "editable": True,
    }
    return Prompt([Request(summary_of(name, value), options, vital=True)], answer)


def _question_prompt(name: str, value: Any, question: Question) -> Prompt:
    def answer(pauses: Sequence[Pause]) -> Any:
        payload = pauses[0].payload
        if question.parse and isinstance(payload, str):
            with suppress(ValueError, ArithmeticError):
                payload = question.parse(payload)
        return _given(name, payload)

    summary = summary_of(name, value)
    options: PauseOptions = {"step": name, "reason": "await_input", "options": question.options}
    rest = {k: v for k, v in value.items() if v != summary} if isinstance(value, dict) else value
    if rest not in (summary, {}, None):
        options["detail"] = encode(rest).decode()
    return Prompt([Request(summary, options, vital=True)], answer)


def _given(name: str, value: Any) -> Any:
    if value is None:
        raise CannotResume(f"the answer for {name!r} is null, which LangGraph cannot resume with")
    return value


def _answer(pauses: Sequence[Pause]) -> Answer:
    return Answer(answer_of(pauses[0]))
