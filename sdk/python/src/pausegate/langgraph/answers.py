"""Answering the questions of a running graph, or noting them for later.

LangGraph resumes by starting a node again from its top. That repeats the effect of code that has
acted on one approval and then asks again. Such code waits in place for its next answer, under the
claim that is held already.
"""

import asyncio
import dataclasses
import threading
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from .._approval import act_on
from .._questions import Question, Request
from .._runtime import finish
from .._values import digest
from ..errors import CannotResume
from ..models import Pause
from .interrupts import other_arguments, prompt_for
from .journal import Asked
from .ledger import MOST_MISSES, Ledger, Lookup, keeps_changing, remarked
from .question import Answer, Layout, Prompt
from .scope import Given, Scope

GATE, REVIEW = "gate-", "review-"


class Host(Protocol):
    """What a running graph needs from the session around it."""

    loop: asyncio.AbstractEventLoop | None
    """The event loop that the session runs on, unless it blocks."""

    async def should_stop(self) -> bool: ...

    async def wait_for(
        self, question: Question, is_wanted: Callable[[], bool]
    ) -> Sequence[Pause] | None: ...


class _Raised(NamedTuple):
    slot: str
    digest: str
    prompt: Prompt
    requests: Mapping[int, Request]


class Answers:
    def __init__(self, ledger: Ledger, host: Host, root: Scope, layout: Layout) -> None:
        self._ledger, self._host, self._root, self._layout = ledger, host, root, layout
        self._waited: set[str] = set()
        self._lock = threading.Lock()
        self.missed: list[Asked] = []
        """The approved questions whose code came back asking about another value."""

    def answer(self, scope: Scope, value: Any, schema: Any) -> Any:
        """The resume value for an `interrupt(value)`, or None after noting the question."""
        with self._lock:  # Two threads of a node that ask the same must not share one answer.
            raised, position = self._read(scope, value, schema), scope.seen.total()
            scope.seen[raised.digest] += 1
        prompt = raised.prompt

        def look_up() -> Lookup:
            return self._ledger.look_up(raised.slot, raised.requests)

        is_unsteady = look_up().pauses is None and self._check_miss(scope, raised, position)
        found = self.decide(scope, look_up, must_wait=is_unsteady)
        question = found.question
        if found.pauses is not None:
            pauses = [found.pauses[number] for number in raised.requests]
            if (answer := prompt.answer(pauses)) is not None:
                self._give(scope, prompt, pauses, answer)
                return answer
            vital = [dataclasses.replace(request, vital=True) for request in question.requests]
            question = dataclasses.replace(question, requests=vital)
        elif is_unsteady and self._ledger.journal.missed + 1 >= MOST_MISSES:
            raise keeps_changing(scope.name)
        note(scope, question, raised.slot, position)
        return None

    async def prepare(self, scope: Scope, value: Any) -> None:
        """Waits for the decision on an interrupt that async code is about to raise, if it must."""
        raised = self._read(scope, value, None)
        found = self._ledger.look_up(raised.slot, raised.requests)
        if found.pauses is None and scope.would_repeat_an_effect() and self._is_on_the_loop():
            await self._wait(scope, found.question)

    def _read(self, scope: Scope, value: Any, schema: Any) -> _Raised:
        prompt = prompt_for(scope, value, schema, self._layout)
        scope.note_own_question()
        scope.reviewed_keys |= set(map(str, value)) if isinstance(value, Mapping) else set()
        mark = digest(value)
        slot = digest(scope.path, mark, scope.seen[mark])
        slot = REVIEW + slot if prompt.kind == "review" else slot
        remarks = self.introduction(scope.task.parent, scope.graph)
        requests = {n: remarked(request, *remarks) for n, request in enumerate(prompt.requests)}
        return _Raised(slot, mark, prompt, requests)

    def introduction(self, caller: Scope | None, graph: Any) -> list[str]:
        """Names the subagent or subgraph that asks, if it is not the thread's own graph."""
        while caller and caller.parent and caller.graph is graph:
            caller = caller.parent
        if caller is None or caller is self._root:
            return []
        if graph.name == "LangGraph":
            return [f"Asked by the subgraph in {caller.name}."]
        return [f"Asked by {graph.name}, in {caller.name}."]

    def _check_miss(self, scope: Scope, raised: _Raised, position: int) -> bool:
        """Notes an approval of another value at this place. True if that has happened before."""
        asked = self._ledger.journal.asked
        if any(old.slot == raised.slot for old in asked):
            return False
        for old in asked:
            pause = self._ledger.pauses_of(old)[0]
            is_here = old.path == scope.path and old.position == position
            if not (is_here and pause and pause.proceed and not self._ledger.is_spent(pause)):
                continue
            action = raised.requests[0].options.get("action")
            is_same_tool = action and pause.action and action["tool"] == pause.action.tool
            if raised.prompt.is_ours and is_same_tool and action != pause.raw["action"]:
                error = other_arguments(pause.action.tool if pause.action else None)
                scope.give(Given(pause, "inline", not_run=f"Not run: {error}."))
                raise error
            self.missed.append(old)
            return self._ledger.journal.missed > 0
        return False

    def decide(
        self,
        scope: Scope,
        look_up: Callable[[], Lookup],
        *,
        must_wait: bool = False,
        is_saved: bool = True,
    ) -> Lookup:
        """The decisions on a question, waited for in place if stopping would repeat an effect."""
        found = look_up()
        if found.pauses is not None:
            return found
        if not (is_saved and scope.is_saved):
            raise CannotResume(
                f"{scope.name!r} asks inside a subgraph that keeps no checkpoints, so it could "
                "never be resumed; compile that subgraph without checkpointer=False"
            )
        if not (scope.would_repeat_an_effect() or must_wait) or found.question.key in self._waited:
            return found
        if self._is_on_the_loop():
            if scope.would_repeat_an_effect():
                raise _cannot_wait(scope)
            return found
        self._block_on(self._wait(scope, found.question))
        return look_up()

    async def _wait(self, scope: Scope, question: Question) -> None:
        def is_wanted() -> bool:
            return all(outer.state == "running" for outer in scope.lineage())

        self._ledger.add(await self._host.wait_for(question, is_wanted) or ())
        self._waited.add(question.key)

    def _is_on_the_loop(self) -> bool:
        try:
            return asyncio.get_running_loop() is self._host.loop
        except RuntimeError:
            return False

    def _block_on(self, work: Coroutine[Any, Any, None]) -> None:
        if self._host.loop is None:
            finish(work)
        else:
            asyncio.run_coroutine_threadsafe(work, self._host.loop).result()

    def _give(self, scope: Scope, prompt: Prompt, pauses: Sequence[Pause], answer: Any) -> None:
        journal = self._ledger.journal
        for pause in pauses:
            is_replay = journal.reports.get(pause.id, (None, None))[0] == "ran"
            given = Given(pause, prompt.kind, is_replay=is_replay)
            given.use = answer.use if isinstance(answer, Answer) else None
            given.must_be_read = prompt.is_ours
            given.approval = self._ledger.approval(pause) if prompt.kind == "entry" else None
            scope.give(given)
        if prompt.kind == "inline":
            act_on(pauses[0] if len(pauses) == 1 else None)


def note(scope: Scope, question: Question, slot: str, position: int = -1) -> None:
    key, requests, numbers = question.key, question.requests, question.numbers
    scope.asked.append(Asked(key, requests, slot, scope.path, position, numbers=numbers))


def _cannot_wait(scope: Scope) -> CannotResume:
    """Waiting inside a plain call would block the event loop, and stopping means starting again."""
    return CannotResume(
        f"the async {scope.name!r} went past one decision and then stopped for another, and "
        "resuming it would repeat what it did; use `await aask(...)` or `await ainterrupt(...)`, "
        "which wait in place, or make the second step a node of its own"
    )
