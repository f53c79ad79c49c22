"""How a hook finds the guard and the scope of the code that it runs in."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .guard import Guard
from .scope import Scope

# With this prefix, LangGraph keeps the key out of checkpoints and of the configs that it streams.
KEY = "__pregel_pausegate"

_scope: ContextVar[Scope | None] = ContextVar("pausegate_scope", default=None)


@contextmanager
def inside(scope: Scope | None) -> Iterator[None]:
    outer = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(outer)


def current_scope() -> Scope | None:
    return _scope.get()


def scope_of(config: Any) -> tuple[Guard, Scope] | None:
    """The guard of the running code, and its task or its tool call."""
    if not (found := (config or {}).get("configurable", {}).get(KEY)):
        return None
    guard, task = found
    return guard, innermost(task)


def innermost(task: Scope) -> Scope:
    call = _scope.get()
    return call if call and call.task is task else task
