"""The interrupts of LangChain's `HumanInTheLoopMiddleware`, batched and per call.

A decision that the middleware does not allow is saved before it is checked, and then breaks the
thread for good. So only allowed ones are ever sent.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._json import encode
from .._questions import Request
from ..errors import CannotResume
from ..models import Pause, PauseOptions

_DEFAULT_DESCRIPTION = "\n\nTool: "


@dataclass(frozen=True)
class Review:
    requests: Sequence[Request]
    answer: Callable[[Sequence[Pause]], Any]
    acts_in: str | None


@dataclass(frozen=True)
class _Call:
    name: str
    args: Any
    description: str
    allowed: Collection[str]

    def request(self) -> Request:
        # The stock description repeats the arguments as text, where the server cannot mask them.
        stock = f"{_DEFAULT_DESCRIPTION}{self.name}\nArgs: " in self.description
        summary = f"Call {self.name}" if stock or not self.description.strip() else self.description
        options: PauseOptions = {"step": self.name}
        if self._is_question:
            options["reason"] = "await_input"
            options["detail"] = _as_text(self.args)
        else:
            options["action"] = {"tool": self.name, "args": self.args}
            options["editable"] = "edit" in self.allowed
        # "respond" tells the model that the tool succeeded, so it never stands in for "reject".
        return Request(summary, options, vital="reject" not in self.allowed)

    @property
    def _is_question(self) -> bool:
        return "respond" in self.allowed and not {"approve", "edit"} & set(self.allowed)

    def decision(self, pause: Pause) -> dict[str, Any]:
        if not pause.proceed:
            return {"type": "reject", "message": f"The request was {pause.verdict}"}
        if self._is_question:
            return {"type": "respond", "message": _as_text(pause.payload)}
        args = pause.approved_args
        if args == self.args and "approve" in self.allowed:
            return {"type": "approve"}
        if "edit" not in self.allowed:
            raise CannotResume(f"the middleware allows only {sorted(self.allowed)} for {self.name}")
        if not isinstance(args, dict):
            raise CannotResume(f"the edited arguments of {self.name} must be a JSON object")
        return {"type": "edit", "edited_action": {"name": self.name, "args": args}}


def tool_review(value: Any, schema: Any) -> Review | None:
    """The review that an interrupt asks for, if it is the middleware's."""
    match value:
        case {"type": "tool_approval", "name": name, "args": args}:
            call = _Call(name, args, value.get("description", ""), _allowed_by(schema))
            return Review([call.request()], lambda pauses: call.decision(pauses[0]), None)
        case {"action_requests": [_, *_] as actions, "review_configs": configs}:
            allowed = {config["action_name"]: config["allowed_decisions"] for config in configs}
            calls = [
                _Call(a["name"], a["args"], a.get("description", ""), allowed[a["name"]])
                for a in actions
            ]

            def answer(pauses: Sequence[Pause]) -> Any:
                return {"decisions": [c.decision(p) for c, p in zip(calls, pauses, strict=True)]}

            return Review([call.request() for call in calls], answer, "tools")
    return None


def _allowed_by(schema: Mapping[str, Any] | None) -> list[str]:
    match schema:
        case {"discriminator": {"mapping": kinds}}:
            return list(kinds)
        case {"properties": {"type": {"const": kind}}}:
            return [kind]
    raise CannotResume("a tool review does not say which decisions it allows; upgrade pausegate")


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else encode(value).decode()
