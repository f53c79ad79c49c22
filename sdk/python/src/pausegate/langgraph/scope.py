"""The code that is running, as a tree, and what came of the decisions that it was given."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from .._approval import Approval
from .._reports import PASSED_ON, UNSEEN, WAITS, Report, describe, later_failure, report
from ..models import Pause
from .journal import Asked
from .messages import Call
from .question import Kind, Use

State = Literal["running", "finished", "interrupted", "failed"]


@dataclass(eq=False)
class Given:
    """A decision in the hands of some code."""

    pause: Pause
    kind: Kind
    call: Call | None = None
    """The tool call that a breakpoint's card is for, if it is not for the whole node."""
    approval: Approval | None = None
    """Set if it approves a tool call, which is then checked and watched at the tool."""
    is_replay: bool = False
    """Whether the code acted on it in an earlier run, and may be given it again."""
    not_run: str | None = None
    """Why its code did not get to use it."""
    has_begun: bool = False
    """Whether the node or the tool that it admitted has begun, and then asked something itself."""
    children_before: int = 0
    use: Use | None = None
    """Set if the code got Pausegate's own answer."""
    must_be_read: bool = False
    """`ask` returns refusals too. After a plain `interrupt`, going on is the action."""

    @property
    def may_have_acted(self) -> bool:
        """False while the code only keeps an approval, as one that gathers several does."""
        if self.has_begun or (self.approval and self.approval.report[0] == "ran"):
            return True
        if self.kind != "inline" or not self.pause.proceed:
            return False
        return not self.must_be_read or (self.use is not None and self.use.was_read)

    @property
    def misunderstanding(self) -> str | None:
        if self.use is None or self.use.was_read or self.use.expected is None:
            return None
        return (
            f"The node looked for {self.use.expected} in its answer, so it may have taken the "
            "approval as a no. Shape the answer with GatedGraph(reply=...)."
        )


@dataclass(eq=False)
class Scope:
    """A piece of code that starts again as a whole: a task, or one tool call in a task."""

    name: str
    id: str
    graph: Any
    parent: "Scope | None" = None
    call: Call | None = None
    input: Any = None
    is_tool_node: bool = False
    is_watched: bool = True
    """False for a call of a tool whose class goes around `BaseTool.run`."""
    is_replayed: bool = False
    """Whether this call finished earlier, and only has its saved result given again."""
    shared: Approval | None = None
    """For a call of a `ToolNode` that has one card for all its calls."""
    attempt_error: Exception | None = None
    """What the tool last raised, which a middleware may have hidden."""
    reviewed_keys: set[str] = field(default_factory=set)
    """The keys of the values that its interrupts showed."""
    is_saved: bool = True
    """False inside a subgraph that keeps no checkpoints, where no question can be resumed."""
    rank: int = 0
    """Its place among the tasks of its step."""
    state: State = "running"
    error: BaseException | None = None
    is_committed: bool = False
    """Whether LangGraph has taken what it did, so that a sibling's failure cannot lose it."""
    children: list["Scope"] = field(default_factory=list)
    given: list[Given] = field(default_factory=list)
    asked: list[Asked] = field(default_factory=list)
    seen: Counter[str] = field(default_factory=Counter)
    """How often this attempt has raised each interrupt value."""
    calls_made: Counter[str] = field(default_factory=Counter)
    counters: Counter[str] = field(default_factory=Counter)

    def child(self, name: str, id: str, graph: Any, **options: Any) -> "Scope":
        scope = Scope(name, id, graph, self, **{"is_saved": self.is_saved, **options})
        self.children.append(scope)
        return scope

    @property
    def is_call(self) -> bool:
        return self.call is not None

    @property
    def approval(self) -> Approval | None:
        """What a tool call is checked against. A later review may have edited the call."""
        approvals = (given.approval for given in reversed(self.given))
        return next(filter(None, approvals), self.shared)

    def cards_for(self, tool: str, call_id: str | None) -> list[Approval]:
        """In a node that makes its calls itself, the approvals that such a call may be under."""
        cards = [(g.call["id"], g.approval) for g in self.given if g.call and g.approval]
        by_id = [approval for id, approval in cards if call_id and id == call_id]
        return by_id or [approval for _, approval in cards if approval.tool == tool]

    @property
    def plain_answers(self) -> list[str]:
        """The pauses whose answer object a plain `interrupt()` returned."""
        return [given.pause.id for given in self.given if given.use and not given.must_be_read]

    def fail_attempt(self, error: Exception | None) -> None:
        self.attempt_error = error
        if error and self.is_call:
            # A middleware that tries the call again gets the same answers, as a node's retry does.
            self.seen.clear()

    def lineage(self) -> list["Scope"]:
        """This scope and those around it, from the outermost task."""
        return [*self.parent.lineage(), self] if self.parent else []

    @property
    def path(self) -> list[str]:
        return [scope.id for scope in self.lineage()]

    @property
    def task(self) -> "Scope":
        return self.parent.task if self.is_call and self.parent else self

    @property
    def is_entrypoint(self) -> bool:
        """Whether this is the body of an `@entrypoint`, whose effects belong in its tasks."""
        is_functional = not hasattr(self.graph, "builder")
        return is_functional and not self.is_call and self.name in self.graph.nodes

    def walk(self) -> Iterator["Scope"]:
        yield self
        for child in list(self.children):
            yield from child.walk()

    def give(self, given: Given) -> None:
        given.children_before = len(self.children)
        self.given.append(given)

    def _handed_to_a_task(self, given: Given) -> bool:
        later = self.children[given.children_before :]
        was_done = given.is_replay or any(child.state == "finished" for child in later)
        return self.is_entrypoint and given.kind == "inline" and was_done

    def note_own_question(self) -> None:
        """The lines before a question would run again under the approval that admitted them."""
        for given in self.given:
            is_in_body = not self.is_call or bool(given.approval and given.approval.is_used)
            given.has_begun |= given.kind == "entry" and given.pause.approved and is_in_body

    def at_risk(self) -> list[Given]:
        """The approvals whose effect would happen again if this code started again."""
        if self.is_tool_node:
            return []  # The results of its finished calls are saved.
        acted = [given for given in self.given if given.may_have_acted and not given.is_replay]
        return [given for given in acted if not self._handed_to_a_task(given)]

    def would_repeat_an_effect(self) -> bool:
        """Whether stopping here would make this code, or the code around it, act again."""
        return any(outer.at_risk() for outer in self.lineage())

    def outcome(self, given: Given) -> tuple[Report, bool]:
        """What to report for a decision, and whether this code may be given it again."""
        pause, is_unfinished = given.pause, self.state != "finished"
        if not pause.proceed:
            return report(pause), is_unfinished or self.is_call
        if given.not_run:
            return ("skipped", given.not_run), False
        if given.approval:
            return self._call_outcome(self.approval if self.is_call else None, given.approval)
        if self.error is not None:
            is_saved = self._handed_to_a_task(given)
            if is_saved or (given.kind == "inline" and self._went_past(given)):
                return ("ran", later_failure(self.error)), is_saved
            if not isinstance(self.error, Exception):
                return (None, UNSEEN), False
            # A tool's error that became a message is saved as the call's result.
            return report(pause, describe(self.error)), self.is_call and not is_unfinished
        if given.kind == "review":
            return (None, PASSED_ON) if pause.approved else report(pause), is_unfinished
        if is_unfinished:
            return self._unfinished_outcome(given), given not in self.at_risk()
        if problem := given.misunderstanding:
            return (None, problem), False
        # The one card of a ToolNode has the outcome of the first call that did not go well.
        calls = [call.approval.report for call in self.children if call.approval and call.shared]
        others = (one for one in calls if given.kind == "entry" and one[0] != "ran")
        return next(others, report(pause)), self.is_call and given.kind == "entry"

    def _went_past(self, given: Given) -> bool:
        return given.may_have_acted and given.pause.id != self.given[-1].pause.id

    def _unfinished_outcome(self, given: Given) -> Report:
        if given.has_begun:
            return None, UNSEEN
        return report(given.pause) if given.may_have_acted else (None, WAITS)

    def _call_outcome(self, latest: Approval | None, own: Approval) -> tuple[Report, bool]:
        approval = latest or own
        if self.state != "finished" and self.error is None:
            if approval.report[0] == "ran":
                return approval.report, False
            is_cut_off = bool(self.at_risk())
            return (None, UNSEEN if is_cut_off else WAITS), not is_cut_off
        is_saved = self.is_call and self.state == "finished"
        if approval.was_reached or (self.is_watched and (self.is_call or self.is_tool_node)):
            return approval.report, is_saved
        if isinstance(self.error, Exception):
            return report(own.pause, describe(self.error)), is_saved
        return (None, UNSEEN if self.error else PASSED_ON), is_saved
