"""What the API takes and gives. Fields that a newer server adds stay reachable through `raw`."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

from . import _json
from .errors import PausegateError

Outcome = Literal["ran", "failed", "skipped"]
Reason = Literal["approval_required", "await_input", "external_event", "constraints_conflict"]


class CardOptions(TypedDict, total=False):
    """What any request may say to the approvers and to the routing policy."""

    detail: str | None
    timeout: float | str | None
    requester: str | None
    labels: Mapping[str, str] | None
    reply_to: Mapping[str, str] | None


class PauseOptions(CardOptions, total=False):
    """The optional fields of a request, under the API's names."""

    workflow: str | None
    step: str | None
    reason: Reason
    action: Mapping[str, Any] | None
    editable: bool
    options: Sequence[str] | None
    url: str | None
    checkpoint: Any
    target: str | None
    withdraw_after: float | str | None


@dataclass(frozen=True)
class Action:
    tool: str
    args: Any


@dataclass(frozen=True)
class Decision:
    by: str
    """Who decided: a Slack user id, a key's name, a route's name or the system."""
    by_kind: str
    note: str | None
    args: Any
    """The approver's edit, or None. `Pause.approved_args` is what to run."""
    payload: Any
    context: Sequence[Any]
    receipt: str | None


@dataclass(frozen=True)
class Handback:
    state: str
    outcome: str | None
    message: str | None


@dataclass(frozen=True)
class Pause:
    id: str
    run_id: str
    summary: str
    status: str
    proceed: bool
    action: Action | None
    decision: Decision | None
    handback: Handback
    labels: Mapping[str, str]
    raw: Mapping[str, Any] = field(repr=False)
    _source: str = field(repr=False, compare=False)

    @classmethod
    def parse(cls, text: str) -> Pause:
        """Reads a pause from its JSON text."""
        raw = json.loads(text)
        action, decision, handback = raw.get("action"), raw.get("decision"), raw.get("handback")
        handback = handback or {}
        return cls(
            id=raw["id"],
            run_id=raw["run_id"],
            summary=raw["summary"],
            status=raw["status"],
            proceed=raw["proceed"] is True,
            action=Action(action["tool"], action.get("args")) if action else None,
            decision=_decision(decision) if decision else None,
            handback=Handback(
                handback.get("state", "waiting"), handback.get("outcome"), handback.get("message")
            ),
            labels=raw.get("labels") or {},
            raw=raw,
            _source=text,
        )

    @property
    def pending(self) -> bool:
        return self.status == "pending"

    @property
    def approved(self) -> bool:
        return self.status == "approved"

    @property
    def handled(self) -> bool:
        """Whether the hand-back is over, for better or worse."""
        return self.handback.state in ("done", "failed")

    @property
    def is_hold(self) -> bool:
        return bool(self.raw.get("hold"))

    @property
    def is_unreached_hold(self) -> bool:
        """Whether this hold ended before it stopped the run, which leaves nothing to resume."""
        return self.is_hold and not self.raw["hold"].get("reached")

    @property
    def note(self) -> str | None:
        return self.decision.note if self.decision else None

    @property
    def payload(self) -> Any:
        """The answer to a question, or what an operator sent with a resume."""
        return self.decision.payload if self.decision else None

    @property
    def verdict(self) -> str:
        """The status with the note, for a person or a model to read."""
        return f"{self.status}: {self.note}" if self.note else self.status

    @property
    def approved_args_json(self) -> bytes:
        """The exact bytes that the receipt covers. Raises `NotApproved` unless approved."""
        if not self.approved:
            raise refusal(self)
        edited = self.decision is not None and self.decision.args is not None
        return _json.member(self._source, "decision" if edited else "action", "args").encode()

    @property
    def approved_args(self) -> Any:
        """The arguments to run, after any edit. Raises `NotApproved` unless approved."""
        return json.loads(self.approved_args_json)


def _decision(raw: Mapping[str, Any]) -> Decision:
    return Decision(
        by=raw["by"].get("id") or raw["by"]["kind"],
        by_kind=raw["by"]["kind"],
        note=raw.get("note"),
        args=raw.get("args"),
        payload=raw.get("payload"),
        context=raw.get("context") or (),
        receipt=raw.get("receipt"),
    )


@dataclass(frozen=True)
class Claim:
    """The sole right to act on a resolved pause, for `lease` seconds unless it is extended."""

    token: str = field(repr=False)
    attempt: int
    """Above 1, an earlier holder may have run the action before it died."""
    lease: float
    pause: Pause
    checkpoint: Any = field(repr=False)


@dataclass(frozen=True)
class Boundary:
    proceed: bool
    state: str
    hold: Pause | None


@dataclass(frozen=True)
class Event:
    id: str | None
    type: str
    data: Mapping[str, Any]


class NotApproved(PausegateError):
    """The pause ended without the go-ahead, so the action must not run."""

    def __init__(self, pause: Pause) -> None:
        super().__init__(pause)
        self.pause = pause

    def __str__(self) -> str:
        return f"{self.pause.summary!r} was {self.pause.verdict}"


class Denied(NotApproved):
    """A person or a policy said no."""


class Escalated(NotApproved):
    """The approvers sent the action back to be redesigned."""


class Expired(NotApproved):
    """Nobody decided in time."""


class Cancelled(NotApproved):
    """The request was withdrawn, or its run was cancelled."""


class AlreadyHandled(PausegateError):
    """The decision was used before, and one approval allows one execution."""

    def __init__(self, pause: Pause) -> None:
        super().__init__(pause)
        self.pause = pause

    def __str__(self) -> str:
        handback = self.pause.handback
        return f"pause {self.pause.id} was handled already: {handback.outcome or handback.state}"


def refusal(pause: Pause) -> NotApproved:
    kinds = {"denied": Denied, "escalated": Escalated, "expired": Expired, "cancelled": Cancelled}
    return kinds.get(pause.status, NotApproved)(pause)


def in_words(refused: Pause) -> str:
    """What a model is told in place of a tool's result."""
    return f"Not run. The request was {refused.verdict}"
