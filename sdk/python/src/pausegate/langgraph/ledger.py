"""Which decision, if any, answers a question that the running graph raises.

A question's key comes from its place and its value, so a decision cannot reach anything that its
card did not show. A decision that is used up gives way to a new card under the next key.
"""

import dataclasses
import itertools
import threading
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from .._approval import Approval, has_lapsed
from .._questions import Question, Request, label_of, was_withdrawn
from .._reports import UNSEEN, Report, is_waiting
from ..errors import CannotResume
from ..models import Pause
from .journal import Journal
from .messages import CALL_LABEL

MOST_MISSES = 3
_AGAIN = "Asked again: this was approved before, but its step did not finish. It may have run."


@dataclass(frozen=True)
class Lookup:
    """How far the cards of one place have come."""

    question: Question
    """The cards that count now, without those whose earlier answer still holds."""
    pauses: Mapping[int, Pause] | None
    """Every member's decision, once the code may go on."""


class Ledger:
    def __init__(self, journal: Journal, pauses: Iterable[Pause]) -> None:
        self.journal = journal
        self._pauses: dict[str | None, Pause] = {}
        self._lock = threading.Lock()
        self.add(pauses)

    def add(self, pauses: Iterable[Pause]) -> None:
        # A new dict, since other threads may be reading the old one.
        with self._lock:
            self._pauses = self._pauses | {label_of(p): p for p in pauses if label_of(p)}

    def pauses_of(self, question: Question) -> list[Pause | None]:
        return [self._pauses.get(label) for label in question.labels]

    def unused(self) -> list[Pause]:
        """The decisions that no code has been given yet."""
        pauses = [pause for pause in self._pauses.values() if not pause.pending]
        return [p for p in pauses if not (self.is_spent(p) or p.id in self.journal.replayable)]

    def is_spent(self, pause: Pause) -> bool:
        if pause.id in self.journal.replayable:
            return False
        is_closed = pause.handled and not is_waiting(pause)
        is_closed = is_closed or has_lapsed(pause)
        return is_closed or pause.id in self.journal.reports or was_withdrawn(pause)

    def is_waiting(self, question: Question) -> bool:
        """Whether running the code that asked would only raise the same question."""
        pauses = self.pauses_of(question)
        return not (question.decided(pauses) or any(p and self.is_spent(p) for p in pauses))

    def report_of(self, pause: Pause) -> Report:
        acked = cast(Report, (pause.handback.outcome, pause.handback.message))
        return self.journal.reports.get(pause.id, acked)

    def approval(self, pause: Pause) -> Approval | None:
        if not pause.approved:
            return None
        approval = Approval(pause)
        approval.may_lapse = pause.id not in self.journal.replayable
        return approval

    def reviews_of(self, mark: str) -> list[Pause]:
        """The approvals that an earlier node got for a tool call, newest first."""
        pauses = reversed(self._pauses.values())
        return [p for p in pauses if p.approved and p.labels.get(CALL_LABEL) == mark]

    def look_up(
        self,
        slot: str,
        requests: Mapping[int, Request],
        unsteady: Mapping[int, Collection[str]] | None = None,
    ) -> Lookup:
        """`unsteady` has, for each member, the arguments that may differ from its card's."""
        wanted, held, misses = dict(requests), dict[int, Pause](), 0
        for turn in itertools.count():
            key = f"{slot}.{turn}" if turn else slot
            found = {n: pause for n in wanted if (pause := self._pauses.get(f"{key}/{n}"))}
            changed = {
                n for n in found if not _shows(found[n], wanted[n], (unsteady or {}).get(n, ()))
            }
            if not changed and not any(map(self.is_spent, found.values())):
                break
            misses = misses + 1 if changed else 0
            if misses == MOST_MISSES:
                raise keeps_changing(str(wanted[min(changed)].options.get("step")))
            for n, pause in found.items():
                if n not in changed and pause.id in self.journal.replayable:
                    held[n] = pause
                    del wanted[n]
                elif n not in changed and self._may_have_run(pause):
                    wanted[n] = remarked(requests[n], _AGAIN)
        question = Question(key, list(wanted.values()), numbers=list(wanted))
        pauses = self.pauses_of(question)
        may_go_on = question.decided(pauses) and not question.blocker(pauses)
        return Lookup(question, held | found if may_go_on else None)

    def _may_have_run(self, pause: Pause) -> bool:
        outcome, message = self.report_of(pause)
        return pause.approved and (outcome in ("ran", "failed") or message == UNSEEN)

    def last_approval(self, slot: str, number: int) -> Pause | None:
        """The approval under which a member that has finished ran."""
        labels = [f"{slot}/{number}"]
        labels += [str(label) for label in self._pauses if str(label).startswith(f"{slot}.")]
        pauses = [self._pauses.get(label) for label in labels if label.endswith(f"/{number}")]
        return next((pause for pause in reversed(pauses) if pause and pause.approved), None)


def _shows(pause: Pause, request: Request, unsteady: Collection[str]) -> bool:
    action = request.options.get("action")
    if unsteady and action and pause.action and isinstance(shown := pause.action.args, dict):
        args = {**action["args"], **{key: shown[key] for key in unsteady if key in shown}}
        request = Request(request.summary, {"action": {**action, "args": args}})
    return request.is_shown_by(pause)


def remarked(request: Request, *remarks: str) -> Request:
    return dataclasses.replace(request, remarks=[*remarks, *request.remarks])


def keeps_changing(node: str) -> CannotResume:
    return CannotResume(
        f"{node!r} asks about another value each time it starts, so no approval can cover it; "
        "work the value out in an earlier node"
    )


def blocker_of(ledger: Ledger, questions: Sequence[Question]) -> Pause | None:
    """A refusal that stops the thread."""
    blockers = (question.blocker(ledger.pauses_of(question)) for question in questions)
    return next((pause for pause in blockers if pause and not ledger.is_spent(pause)), None)
