"""A run's terms travel with it: every card of a run says who asked, and is routed alike.

`AsyncClient.create` makes every card, and takes the terms of the run around it from here.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, cast

from typing_extensions import Unpack

from .models import CardOptions, Pause, PauseOptions


class _Around(NamedTuple):
    run_id: str | None
    terms: CardOptions


_around: ContextVar[_Around | None] = ContextVar("pausegate_terms", default=None)


@contextmanager
def terms(**own: Unpack[CardOptions]) -> Iterator[None]:
    """Gives these terms to every card and run that the block starts, such as a gated call's."""
    with under(None, for_new_run({}, own)):
        yield


@contextmanager
def under(run_id: str | None, run_terms: CardOptions) -> Iterator[None]:
    """Puts a run's terms in the place of any that were in force."""
    outer = _around.set(_Around(run_id, run_terms))
    try:
        yield
    finally:
        _around.reset(outer)


def in_force() -> CardOptions:
    around = _around.get()
    return around.terms if around else {}


def for_new_run(defaults: CardOptions, own: CardOptions) -> CardOptions:
    """The terms that a run begins with, as JSON data."""
    if unknown := sorted(own.keys() - CardOptions.__annotations__.keys()):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    return merged(defaults, in_force(), own)


def merged(*layers: Mapping[str, Any]) -> CardOptions:
    """Later layers win, label by label."""
    result = {name: v for layer in layers for name, v in layer.items() if v is not None}
    if "labels" in result:
        result["labels"] = {
            k: v for layer in layers for k, v in (layer.get("labels") or {}).items()
        }
    if "reply_to" in result:
        result["reply_to"] = dict(result["reply_to"])
    return cast(CardOptions, result)


def of_card(pause: Pause) -> CardOptions:
    """The terms of a run that has only its last card to show them. A detail is the card's own."""
    labels = {name: text for name, text in pause.labels.items() if not name.startswith("sdk.")}
    shown = {name: pause.raw.get(name) for name in ("requester", "reply_to", "timeout")}
    return merged(shown, {"labels": labels or None})


def for_card(run_id: str, own: PauseOptions) -> PauseOptions:
    """A card's own options over its run's terms. No card can name another requester."""
    around = _around.get()
    if around is None or around.run_id not in (None, run_id):
        return own
    details = dict.fromkeys(filter(None, (own.get("detail"), around.terms.get("detail"))))
    fixed = {"requester": around.terms.get("requester"), "detail": "\n".join(details) or None}
    return cast(PauseOptions, merged(around.terms, own, fixed))
