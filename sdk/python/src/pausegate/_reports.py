"""What an ack tells the approvers.

A run has one claim at a time, so a decision whose call comes later is acked with no outcome. The
outcome is added once it is known, by whichever process saw it.
"""

from .models import Outcome, Pause

Report = tuple[Outcome | None, str | None]

WAITS = "The run goes on once the other requests of this step are decided."
PASSED_ON = "The agent has the approval, and has not been seen to make the call."
NOT_ASKED = "The run no longer asks this."
NOT_STARTED = "Not run: the call was stopped before it reached the tool."
UNSEEN = "The call began, and was cut off before its end was seen."
MOVED_ON = "An earlier attempt had already moved the run past this."
WENT_ON = "The run went on without it."
REPLACED = "Not run: newer input replaced this turn."
ABANDONED = "Not run: the caller stopped waiting."


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def later_failure(error: BaseException) -> str:
    return f"A later step failed: {describe(error)}"


def report(pause: Pause, failure: str | None = None) -> Report:
    """For a decision whose code was seen to end."""
    if failure:
        return "failed", failure
    return ("ran", None) if pause.proceed else ("skipped", WENT_ON)


def waits(pause: Pause) -> Report:
    """For a decision that waits for the others of its step. A refusal's outcome is known."""
    return (None if pause.proceed else "skipped"), WAITS


def is_waiting(pause: Pause) -> bool:
    """Whether a decision was acked without having been used."""
    return pause.handback.state == "done" and pause.handback.message == WAITS


def awaits_outcome(pause: Pause) -> bool:
    handback = pause.handback
    is_open = handback.message in (WAITS, PASSED_ON)
    return handback.state == "done" and handback.outcome is None and is_open
