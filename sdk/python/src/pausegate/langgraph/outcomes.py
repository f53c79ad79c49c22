"""The journal after a run of the graph: what is still asked, and what came of each decision."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

from .._http import log
from .._questions import key_of
from .._reports import MOVED_ON, NOT_ASKED, Report, describe, later_failure
from ..errors import PausegateError
from ..models import Pause
from .guard import Guard
from .journal import Asked, Journal
from .scope import Scope

_CHANGED = "Not run: the node came back with another value, which has a card of its own."


def conclude(
    guard: Guard,
    checkpoint: str | None,
    error: BaseException | None,
    offered: Sequence[Pause],
    retried: Collection[str],
    pack: Callable[[Any], str],
) -> Journal:
    """`retried` has the pauses that a holder may have used before it died."""
    before = guard.ledger.journal.at(checkpoint)
    scopes = list(guard.root.walk())
    live = _unfinished(guard.root)
    results = {**before.results, **_results(guard, live, pack)}
    reports, replayable = dict(guard.ledger.journal.reports), set(before.replayable)
    seen = dict(reports)
    # A tool call has the last word on an approval that a review in an earlier node passed on.
    for scope in sorted(scopes, key=lambda scope: scope.is_call):
        is_safe = not scope.is_call or scope.state != "finished" or scope.id in results
        for given in scope.given:
            (outcome, message), answers_again = scope.outcome(given)
            if error and not message:
                message = later_failure(error)
            if scope.is_replayed and given.pause.proceed:
                outcome, message = seen.get(given.pause.id) or (None, MOVED_ON)
            reports[given.pause.id] = outcome, message
            if scope.is_call:
                seen[given.pause.id] = outcome, message
            replayable.discard(given.pause.id)
            if answers_again and is_safe:
                replayable.add(given.pause.id)
            if given.misunderstanding:
                log.warning("%s: %s", scope.name, given.misunderstanding)

    asked = _still_asked(guard, before, live, scopes)
    open_keys = {question.key for question in asked}
    missed = {question.key for question in guard.answers.missed}
    for pause in offered:
        if pause.id in reports or key_of(pause) in open_keys:
            continue
        if key_of(pause) in missed:
            reports[pause.id] = "skipped", _CHANGED
        elif pause.id in retried:
            reports[pause.id] = None, MOVED_ON
        elif guard.trouble is None:
            reports[pause.id] = _unused(pause, error)
    return dataclasses.replace(
        before,
        checkpoint=checkpoint,
        asked=asked,
        replayable=sorted(replayable),
        results=results,
        failed=error is not None,
        missed=before.missed + 1 if missed and asked and not error else 0,
        reports=reports,
        is_running=False,
        uncertain=[pause for pause in retried if pause not in reports],
        may_retry=error is not None and _may_retry(error, live),
    )


def _may_retry(error: BaseException, live: Sequence[Scope]) -> bool:
    """Not a tool or approved code that raised, which may have acted first."""
    if not isinstance(error, Exception):
        return True
    failed = [scope for scope in live if scope.error is not None]
    may_have_acted = any(scope.is_call or scope.given for scope in failed)
    return bool(failed) and not may_have_acted and not isinstance(error, PausegateError)


def _unused(pause: Pause, error: BaseException | None) -> Report:
    if error and pause.proceed:
        return "skipped", f"The step failed before it came to this: {describe(error)}"
    return "skipped", NOT_ASKED


def _unfinished(scope: Scope) -> list[Scope]:
    """The code that LangGraph will start again."""
    # In the step's order and not the threads', so that cards always come in the same order.
    children = sorted(scope.children, key=lambda child: child.rank)
    inner = (child for child in children if child.state != "finished")
    return [scope, *(found for child in inner for found in _unfinished(child))]


def _results(guard: Guard, live: Sequence[Scope], pack: Callable[[Any], str]) -> dict[str, str]:
    results = {}
    for call in (child for scope in live for child in scope.children):
        if call.id in guard.results:
            try:
                results[call.id] = pack(guard.results[call.id])
            except (TypeError, ValueError) as error:
                log.warning("the result of %s cannot be saved: %s", call.name, error)
    return results


def _still_asked(
    guard: Guard, before: Journal, live: Sequence[Scope], scopes: Sequence[Scope]
) -> list[Asked]:
    # Questions of code that did not start this time stand as they were.
    started = [scope.path for scope in scopes if scope.path not in guard.parked]
    finished = [scope.path for scope in scopes if scope.state == "finished"]
    kept = [
        old
        for old in before.asked
        if old.path not in started and not old.is_inside(finished)
        if old.is_inside(guard.parked) or any(guard.ledger.pauses_of(old))
    ]
    raised = [question for scope in live for question in scope.asked]
    return list({question.key: question for question in kept + raised}.values())
