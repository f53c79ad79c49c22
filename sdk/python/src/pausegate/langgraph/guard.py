"""One run of a graph, watched from inside: no node or tool call starts without passing here.

That makes every resume safe. A gated node runs only with its own approval, whatever made LangGraph
go on, and a tool call that has finished is not made again.
"""

import asyncio
import threading
from collections.abc import Mapping, MutableSequence, Sequence
from dataclasses import dataclass, field
from typing import Any

from langchain_core.messages import ToolMessage
from langchain_core.tools import ToolException
from langgraph.errors import GraphBubbleUp, GraphInterrupt

from .._approval import Approval
from .._defaults import includes
from .._questions import key_of
from .._reports import UNSEEN
from .._runtime import finish
from .._values import digest, plain, same
from ..errors import CannotResume
from ..models import Pause
from . import leaks, messages
from .answers import REVIEW, Answers, Host
from .gating import Admission, Step, admit
from .ledger import Ledger
from .question import Layout
from .scope import Given, Scope


@dataclass
class _Round:
    """What the tasks of one step share."""

    step: Step
    admissions: Mapping[str, Admission]
    ranks: Mapping[str, int]
    checks_for_hold: bool
    scopes: list[Scope] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)
    is_held: bool | None = None
    check: "asyncio.Future[bool] | None" = None


class Guard:
    def __init__(
        self, graph: Any, layout: Layout, ledger: Ledger, host: Host, results: Mapping[str, Any]
    ) -> None:
        self.root = Scope("", "", graph)
        self.ledger, self._layout, self._host = ledger, layout, host
        self.answers = Answers(ledger, host, self.root, layout)
        self.results = dict(results)
        """What finished tool calls returned, by the id of their scope."""
        self.trouble: CannotResume | None = None
        """Why the run cannot go on. It is kept here, since the graph's code could swallow it."""
        self.runs_nothing = False
        self.was_held = False
        self.parked: list[list[str]] = []
        self._rounds: dict[str, _Round] = {}
        self._root_steps = 0
        self._has_decisions = bool(ledger.unused())
        self.hold: Pause | None = None
        """The hold whose end resumed this run."""
        self._reviewed: dict[str, Given] = {}
        """By the id of a call's scope, the review that it is made under."""
        self._lock = threading.Lock()

    def begin_step(self, caller: Scope, step: Step) -> None:
        """Raises LangGraph's own interrupt unless the step may run."""
        try:
            if step.has_breakpoints_after:
                raise CannotResume(
                    f"the subgraph in {caller.name!r} has interrupt_after, which gates nothing; "
                    "name the next node in interrupt_before"
                )
            may_ask = not self.runs_nothing and self.trouble is None
            admissions = (
                admit(caller, step, self._layout, self.ledger, self.answers) if may_ask else None
            )
        except CannotResume as trouble:
            self.trouble, admissions = self.trouble or trouble, None
        if admissions is None:
            raise GraphInterrupt
        is_root = caller is self.root
        # The first step is covered by the claim or the boundary that came just before it.
        checks_for_hold = is_root and self._root_steps > 0
        self._root_steps += is_root
        ranks = {task.id: rank for rank, task in enumerate(step.tasks)}
        self._rounds |= dict.fromkeys(ranks, _Round(step, admissions, ranks, checks_for_hold))

    def check_for_hold(self, task_id: str) -> None:
        if (shared := self._rounds.get(task_id)) and shared.checks_for_hold:
            with shared.lock:
                if shared.is_held is None:
                    shared.is_held = finish(self._host.should_stop())
            self._stop_if(shared.is_held)

    async def acheck_for_hold(self, task_id: str) -> None:
        if (shared := self._rounds.get(task_id)) and shared.checks_for_hold:
            shared.check = shared.check or asyncio.ensure_future(self._host.should_stop())
            self._stop_if(await shared.check)

    def _stop_if(self, is_held: bool) -> None:
        if is_held:
            self.was_held = True
            raise GraphInterrupt

    def begin_task(self, caller: Scope, task_id: str, name: str, task_input: Any) -> Scope:
        if (shared := self._rounds.get(task_id)) is None:
            return caller.child(name, task_id, caller.graph, input=task_input)
        if self._has_decisions and any(sibling.error for sibling in shared.scopes):
            raise GraphInterrupt
        is_saved = caller.is_saved and shared.step.is_saved
        rank = shared.ranks[task_id]
        scope = caller.child(name, task_id, shared.step.graph, is_saved=is_saved, rank=rank)
        shared.scopes.append(scope)
        scope.input = task_input
        if admission := shared.admissions.get(task_id):
            scope.given += admission.given
            scope.is_tool_node = messages.is_tool_node(admission.stop.runnable)
        return scope

    def skip(self, scope: Scope) -> list[tuple[str, Any]] | None:
        """The writes to make in place of a task that was refused. None if it is to run."""
        admission = self._admission(scope)
        if admission is None or (refusal := admission.refusal) is None:
            return None
        stop = admission.stop
        if messages.is_stock_tool_node(stop.runnable):
            return None  # Each refused call gets its message in `known_result`.
        for given in scope.given:
            given.not_run = "Not run: another request of the same node was refused."
        key = messages.messages_key(stop.runnable)
        if not stop.calls or (channel := stop.graph.channels.get(key)) is None:
            return []
        cards = [given.pause for given in admission.given if given.call]
        answers = messages.turn_not_run(stop.calls, cards, refusal)
        return [(key, messages.appended(channel, (stop.values or {}).get(key, ()), answers))]

    def park_if_waiting(self, scope: Scope) -> None:
        """Keeps code from starting again while it could only raise the same questions."""
        path = scope.path
        inside = [old for old in self.ledger.journal.asked if old.is_inside([path])]
        waiting = {tuple(old.path) for old in inside if self.ledger.is_waiting(old)}
        is_waiting = inside and all(tuple(old.path) in waiting for old in inside)
        if is_waiting and not scope.would_repeat_an_effect():
            self.parked.append(path)
            raise GraphInterrupt

    def begin_call(self, caller: Scope, call: messages.Call, state: Any) -> Scope:
        args = plain(call["args"])
        key = digest(caller.path, call["id"], call["name"], args)
        with self._lock:
            caller.calls_made[key] += 1
            nth = caller.calls_made[key]
            scope = caller.child(call["name"], f"{key}.{nth}", caller.graph, call=call)
            # A model may repeat an id, so the arguments must match too.
            cards = [given for given in caller.given if _is_for(given, call)]
            # A call that is not as any card showed it gets the nearest card, whose check stops it.
            cards = cards or _nearest(caller.given, call)[:1]
            scope.given += cards[nth - 1 : nth] or cards[-1:]
            if not cards and (review := self._review_of(scope, call, state)):
                scope.given.append(self._reviewed.setdefault(scope.id, review))
            admission = self._admission(caller) if caller.is_tool_node else None
            if admission and admission.given[0].call is None:
                action = {"tool": call["name"], "args": args}
                scope.shared = Approval(admission.given[0].pause, action)
                scope.shared.is_current = len(admission.stop.calls) == 1
        return scope

    def _review_of(self, scope: Scope, call: messages.Call, state: Any) -> Given | None:
        """The approval that an earlier node got for this call, whatever has become of the call."""
        if scope.id in self._reviewed:
            return self._reviewed[scope.id]
        turn = messages.turn_of(state)
        own = [self.ledger.reviews_of(mark) for one, mark in turn if one["id"] == call["id"]]
        # A middleware may have written the turn anew, and earlier releases marked no cards.
        marks = {mark for _, mark in turn}
        strays = [
            pause
            for pause in self._reviews_beside(scope.task)
            if pause.labels.get(messages.CALL_LABEL) not in marks
            if pause.action and pause.action.tool == call["name"]
        ]
        taken = {given.pause.id for given in self._reviewed.values()}
        free = [pause for pause in (own and own[0]) or strays if pause.id not in taken]
        fitting = [p for p in free if p.action and includes(p.action.args, plain(call["args"]))]
        marked = [pause for pause in free if messages.CALL_LABEL in pause.labels]
        if not (pause := next(iter(fitting or marked), None)):
            return None
        approval, earlier = Approval(pause), self.ledger.report_of(pause)
        if earlier[0] == "ran" or earlier[1] == UNSEEN:
            approval.report, approval.is_used, approval.was_reached = earlier, True, True
        return Given(pause, "entry", approval=approval)

    def _reviews_beside(self, task: Scope) -> list[Pause]:
        """The approvals of the latest review in this task's own graph."""
        siblings = task.parent.children if task.parent else []
        reviews = ([g.pause for g in one.given if g.kind == "review"] for one in reversed(siblings))
        # A holder that died may have finished the review.
        unused = reversed(self.ledger.unused()) if self.ledger.journal.is_running else ()
        left = [pause for pause in unused if str(key_of(pause)).startswith(REVIEW)]
        return [pause for pause in next(filter(None, reviews), left) if pause.approved]

    def known_result(self, scope: Scope, call: messages.Call) -> Any:
        """The result of a call that must not be made: it has finished, or was refused."""
        if scope.id in self.results:
            scope.is_replayed = True
            return self.results[scope.id]
        admission = self._admission(scope.parent) if scope.parent else None
        if admission is None or not messages.is_stock_tool_node(admission.stop.runnable):
            return None
        # The node has one card, or one for each call. A call that no card showed is not made.
        cards = [given for given in admission.given if given.call is None or given in scope.given]
        pause = cards[0].pause if cards else None
        return None if pause and pause.approved else messages.not_run(call, pause)

    def _admission(self, task: Scope) -> Admission | None:
        shared = self._rounds.get(task.id)
        return shared.admissions.get(task.id) if shared else None

    def end_call(self, scope: Scope, result: Any) -> Any:
        self.check_not_swallowed(scope)
        self._stop_for(scope, leaks.in_result(scope, result))
        self.results[scope.id] = result
        scope.error = scope.attempt_error
        if isinstance(result, ToolMessage) and result.status == "error":
            scope.error = scope.error or ToolException(str(result.content))
        self.end(scope, None)
        return result

    def check_writes(self, scope: Scope, writes: MutableSequence[tuple[str, Any]]) -> None:
        if leak := leaks.in_writes(scope, writes, self._layout.state_key):
            writes.clear()
            self._stop_for(scope, leak)

    def _stop_for(self, scope: Scope, trouble: CannotResume | None) -> None:
        if trouble:
            scope.error, self.trouble = trouble, self.trouble or trouble
            # An error could be retried, or handed to a model, and the code would run once more.
            raise GraphInterrupt

    def end(self, scope: Scope, error: BaseException | None) -> None:
        if isinstance(error, GraphInterrupt):
            scope.state = "interrupted"
            self._check_was_noted(scope, error)
        elif error is None or isinstance(error, GraphBubbleUp):
            scope.state = "finished"
        else:
            scope.state, scope.error = "failed", error
        scope.is_committed |= scope.is_call

    def check_not_swallowed(self, scope: Scope) -> None:
        """Fails the run if code is about to finish although it was stopped for a decision."""
        if scope.asked or any(child.state == "interrupted" for child in scope.children):
            self.trouble = self.trouble or CannotResume(
                f"{scope.name!r} caught an interrupt and went on with no decision, so the run was "
                "stopped; raise the interrupt again from the except block"
            )
            # An error could be retried, or handed to a model, and the code would run once more.
            raise GraphInterrupt

    def _check_was_noted(self, scope: Scope, interrupt: GraphInterrupt) -> None:
        if interrupt.args[0] and not any(inner.asked for inner in scope.walk()):
            self.trouble = self.trouble or CannotResume(
                f"{scope.name!r} raised {type(interrupt).__name__} by itself, and no answer can "
                "get it past that line; call interrupt() or pausegate.langgraph.ask() there"
            )

    def is_busy_around(self, scope: Scope) -> bool:
        """Whether a task must keep its error or interrupt back, which would cut other work off."""
        others = [child for child in scope.children if child.is_call]
        if self._has_decisions and scope.error is not None:
            shared = self._rounds.get(scope.id)
            others = [*scope.children, *(shared.scopes if shared else ())]
        return any(not other.is_committed and other.error is None for other in others)

    def answer(self, scope: Scope, value: Any, schema: Any) -> Any:
        try:
            return self.answers.answer(scope, value, schema)
        except CannotResume as trouble:
            self.trouble = self.trouble or trouble
            return None


def _is_for(given: Given, call: messages.Call) -> bool:
    keys = ("id", "name", "args")
    return given.call is not None and all(same(plain(given.call[k]), plain(call[k])) for k in keys)


def _nearest(decisions: Sequence[Given], call: messages.Call) -> list[Given]:
    by = [[g for g in decisions if g.call and g.call[key] == call[key]] for key in ("id", "name")]
    return by[0] or by[1]
