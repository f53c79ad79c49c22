"""The gated nodes of one step, in the thread's graph or in any graph that it calls."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from .._values import digest
from ..models import Pause
from .answers import GATE, Answers, note
from .breakpoints import Breakpoint, Member, is_gated, step_edits
from .ledger import Ledger, remarked
from .question import Gate, Layout, record
from .scope import Given, Scope


class Task(NamedTuple):
    id: str
    name: str
    input: Any
    is_send: bool
    is_finished: bool


class Step(Protocol):
    """A step that LangGraph is about to run."""

    graph: Any
    gated: str | Collection[str]
    has_breakpoints_after: bool
    is_saved: bool

    @property
    def tasks(self) -> Sequence[Task]: ...

    def set_state(self, changes: Mapping[str, Any], *, exactly: bool) -> None: ...

    def set_input(self, task_id: str, changes: Mapping[str, Any]) -> None: ...


@dataclass
class Admission:
    """The decisions under which one gated task starts."""

    stop: Breakpoint
    given: list[Given] = field(default_factory=list)

    @property
    def refusal(self) -> Pause | None:
        return next((given.pause for given in self.given if not given.pause.approved), None)


class _Card(NamedTuple):
    task: Task
    stop: Breakpoint
    member: Member


def admit(
    caller: Scope, step: Step, layout: Layout, ledger: Ledger, answers: Answers
) -> dict[str, Admission] | None:
    """By task, what lets the step's gated nodes start. None if the step must wait."""
    tasks = [task for task in step.tasks if is_gated(step.gated, task.name)]
    if not tasks:
        return {}
    cards = _cards(caller, step, tasks, layout)
    slot = GATE + digest(sorted(task.id for task in tasks))
    remarks = answers.introduction(caller, step.graph)
    wanted = {n: card for n, card in enumerate(cards) if not card.task.is_finished}
    requests = {n: remarked(card.member.request, *remarks) for n, card in wanted.items()}
    unsteady = {n: card.stop.unsteady_keys for n, card in wanted.items() if not card.member.call}
    found = answers.decide(
        caller, lambda: ledger.look_up(slot, requests, unsteady), is_saved=step.is_saved
    )
    if found.pauses is None:
        note(caller, found.question, slot)
        return None

    # An edit reaches the checkpoint with the whole step, so a finished node's is made again.
    pauses = [found.pauses.get(n) or ledger.last_approval(slot, n) for n in range(len(cards))]
    decided = [(card, pause) for card, pause in zip(cards, pauses, strict=True) if pause]
    _apply(step, decided, layout.state_key)
    admissions: dict[str, Admission] = {}
    for card, pause in decided:
        admission = admissions.setdefault(card.task.id, Admission(card.stop))
        approval = ledger.approval(pause) if card.member.call else None
        admission.given.append(Given(pause, "entry", card.member.call, approval))
    return admissions


def _cards(caller: Scope, step: Step, tasks: Sequence[Task], layout: Layout) -> list[_Card]:
    prefix = "".join(f"{scope.name}/" for scope in caller.lineage() if not scope.is_call)
    cards = []
    for task in tasks:
        gate = layout.gates.get(prefix + task.name, Gate())
        stop = Breakpoint(step.graph, task.name, gate, task.input, layout.state_key, task.is_send)
        cards += [_Card(task, stop, member) for member in stop.members()]
    return cards


def _apply(step: Step, decided: Sequence[tuple[_Card, Pause]], state_key: str) -> None:
    """Puts edits and the record of the decision where the step's nodes will find them."""
    if not decided:
        return
    editable = [
        (card, pause)
        for card, pause in decided
        if pause.approved and card.member.call is None and not card.task.is_send
    ]
    edits = step_edits([(card.stop, pause) for card, pause in editable])
    shared = {state_key: record(decided[0][1])}
    step.set_state(edits, exactly=True)
    step.set_state(shared, exactly=False)
    own = {card.task.id: {state_key: record(pause)} for card, pause in reversed(decided)}
    for card, pause in editable:
        own[card.task.id] |= card.stop.shown_defaults(pause)
    for task in step.tasks:
        if not (task.is_send or task.is_finished):
            step.set_input(task.id, {**shared, **own.get(task.id, {}), **edits})
