"""Interrupts that ask about tool calls: LangChain's `HumanInTheLoopMiddleware`, and Agent Inbox.

Each lists the decisions that it allows, and only those are ever sent.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from langchain_core.tools import BaseTool

from .._edits import edited
from .._json import encode
from .._questions import Request
from .._values import plain, same
from ..errors import CannotResume
from ..models import Pause, PauseOptions
from .messages import CALL_LABEL, Call, fixed_args, shown_args
from .question import Prompt

_DEFAULT_DESCRIPTION = "\n\nTool: "
_INBOX_FLAGS = {"approve": "accept", "edit": "edit", "reject": "ignore", "respond": "respond"}

Tools = Mapping[str, BaseTool]


@dataclass(frozen=True)
class _Call:
    name: str
    given: Any
    description: str
    allowed: Collection[str]
    tools: Tools
    mark: str | None = None
    is_checked: bool = True
    """False if the node makes the call itself, so that it would not get generated defaults."""

    @property
    def args(self) -> Any:
        return fixed_args(self.tools, self.name, self.given)

    def request(self, *, takes_refusal: bool) -> Request:
        # The stock description repeats the arguments as text, where the server cannot mask them.
        stock = f"{_DEFAULT_DESCRIPTION}{self.name}\nArgs: " in self.description
        summary = f"Call {self.name}" if stock or not self.description.strip() else self.description
        options: PauseOptions = {"step": self.name}
        if self.is_question:
            options["reason"] = "await_input"
            options["detail"] = _as_text(self.given)
            return Request(summary, options, vital=not takes_refusal)
        fixed = self.args
        shown = shown_args(self.tools, self.name, fixed) if self.is_checked else fixed
        options["action"] = {"tool": self.name, "args": shown}
        options["editable"] = "edit" in self.allowed
        options["labels"] = {CALL_LABEL: self.mark} if self.mark else None
        return Request(summary, options, vital=not takes_refusal, fixed_args=fixed)

    @property
    def is_question(self) -> bool:
        return "respond" in self.allowed and not {"approve", "edit"} & set(self.allowed)

    def edit(self, pause: Pause) -> dict[str, Any] | None:
        """The arguments to send as an edit, or None for a plain approval."""
        args, own = pause.approved_args, pause.raw["action"]["args"]
        if same(fixed_args(self.tools, self.name, args), own) and "approve" in self.allowed:
            return None
        if "edit" not in self.allowed:
            raise CannotResume(f"the graph allows only {sorted(self.allowed)} for {self.name}")
        if not isinstance(args, dict):
            raise CannotResume(f"the edited arguments of {self.name} must be a JSON object")
        if self.name in self.tools:
            return args  # The tool checks them against its own schema.
        return {key: edited(key, own.get(key), value) for key, value in args.items()}

    def decision(self, pause: Pause) -> dict[str, Any]:
        """In the middleware's words."""
        if not pause.proceed:
            return {"type": "reject", "message": f"The request was {pause.verdict}"}
        if self.is_question:
            return {"type": "respond", "message": _as_text(pause.payload)}
        if (args := self.edit(pause)) is None:
            return {"type": "approve"}
        return {"type": "edit", "edited_action": {"name": self.name, "args": args}}

    def response(self, pause: Pause) -> dict[str, Any]:
        """In Agent Inbox's words."""
        if not pause.proceed:
            has_feedback = pause.status != "expired" and pause.note and self._takes_feedback
            if has_feedback or "reject" not in self.allowed:
                return {"type": "response", "args": f"The request was {pause.verdict}"}
            return {"type": "ignore"}
        if self.is_question:
            return {"type": "response", "args": _as_text(pause.payload)}
        if (args := self.edit(pause)) is None:
            return {"type": "accept"}
        return {"type": "edit", "args": {"action": self.name, "args": args}}

    @property
    def _takes_feedback(self) -> bool:
        return "respond" in self.allowed and not self.is_question

    @property
    def inbox_takes_refusal(self) -> bool:
        return "reject" in self.allowed or self._takes_feedback


def middleware_prompt(
    value: Any, schema: Any, tools: Tools, turn: Callable[[], list[tuple[Call, str]]]
) -> Prompt | None:
    """The review that an interrupt asks for, if it is the middleware's."""
    # "respond" tells the model that the tool succeeded, so it never stands in for "reject".
    match value:
        case {"type": "tool_approval", "name": name, "args": args}:
            call = _Call(name, args, value.get("description", ""), _allowed_by(schema), tools)
            request = call.request(takes_refusal="reject" in call.allowed)
            return Prompt([request], lambda pauses: call.decision(pauses[0]), "entry")
        case {"action_requests": [_, *_] as actions, "review_configs": configs}:
            allowed = {config["action_name"]: config["allowed_decisions"] for config in configs}
            unmarked, calls = turn(), []
            for action in actions:
                name, args, words = action["name"], action["args"], action.get("description", "")
                mark = _take_mark(unmarked, name, args)
                calls.append(_Call(name, args, words, allowed[name], tools, mark))

            def answer(pauses: Sequence[Pause]) -> Any:
                return {"decisions": [c.decision(p) for c, p in zip(calls, pauses, strict=True)]}

            requests = [call.request(takes_refusal="reject" in call.allowed) for call in calls]
            return Prompt(requests, answer, "review")
    return None


def _take_mark(turn: list[tuple[Call, str]], name: str, args: Any) -> str | None:
    """A batch names no ids, but has its calls in the turn's order."""
    for place, (call, mark) in enumerate(turn):
        if call["name"] == name and same(plain(call["args"]), args):
            del turn[place]
            return mark
    return None


def inbox_prompt(value: Any, tools: Tools) -> Prompt | None:
    """The review that an interrupt asks for, if it is one of Agent Inbox's requests or a list."""
    calls = []
    for item in value if isinstance(value, list) else [value]:
        match item:
            case {"action_request": {"action": str(name), "args": {**args}}, "config": {**config}}:
                flags = _INBOX_FLAGS.items()
                allowed = [kind for kind, flag in flags if config.get(f"allow_{flag}")]
                words = item.get("description") or ""
                calls.append(_Call(name, args, words, allowed, tools, is_checked=False))
            case _:
                return None

    def answer(pauses: Sequence[Pause]) -> Any:
        return [call.response(pause) for call, pause in zip(calls, pauses, strict=True)]

    requests = [call.request(takes_refusal=call.inbox_takes_refusal) for call in calls]
    return Prompt(requests, answer) if calls else None


def _allowed_by(schema: Mapping[str, Any] | None) -> list[str]:
    match schema:
        case {"discriminator": {"mapping": kinds}}:
            return list(kinds)
        case {"properties": {"type": {"const": kind}}}:
            return [kind]
    raise CannotResume("a tool review does not say which decisions it allows; upgrade pausegate")


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else encode(value).decode()
