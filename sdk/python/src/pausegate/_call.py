"""One call of a gated function, and the promise that what its card showed is what runs."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from . import _json
from ._edits import edited, hints_of
from ._values import plain, same
from .errors import PausegateError

# What these frameworks hand a tool beside its arguments holds the application's own secrets.
_FRAMEWORK_CONTEXTS = {
    "agents.": {"RunContextWrapper"},
    "google.adk.": {"ReadonlyContext"},
    "langchain.": {"ToolRuntime"},
    "langgraph.": {"ToolRuntime", "Runtime"},
    "pydantic_ai.": {"RunContext"},
    "strands.": {"ToolContext", "Agent"},
}


class Call:
    def __init__(
        self,
        function: Callable[..., Any],
        bound: inspect.BoundArguments,
        summary: str,
        omit: Collection[str],
    ) -> None:
        bound.apply_defaults()
        self.bound, self._function, self._template = bound, function, summary
        self.shown = {
            name: self._show(name)
            for name, value in bound.arguments.items()
            if not (name in omit or self._is_owner(name) or _is_framework_context(value))
        }
        self.summary = self.render(summary)

    def _is_owner(self, name: str) -> bool:
        """Whether this is a method's own object or class, and not an argument named like one."""
        if name not in ("self", "cls") or name != next(iter(self.bound.arguments)):
            return False
        value = self.bound.arguments[name]
        owner = getattr(self._function, "__qualname__", "").rpartition(".")[0]
        if any(kind.__qualname__ == owner for kind in type(value).__mro__):
            return True
        try:
            self._show(name)
        except TypeError:
            return True
        return False

    def _show(self, name: str) -> Any:
        value = self.bound.arguments[name]
        try:
            shown = plain(value, strict=True)
            _json.encode(shown)
        except (TypeError, ValueError, RecursionError) as error:
            advice = f"pass plain data, or leave it off the card with omit=[{name!r}]"
            raise TypeError(f"the argument {name!r} cannot be shown ({error}); {advice}") from None
        return shown

    def render(self, text: str) -> str:
        try:
            return text.format_map(self.bound.arguments)
        except KeyError as error:
            raise TypeError(f"{text!r} names {error}, which is not a parameter") from None

    def apply(self, approved: Any) -> None:
        """Takes in the approver's edits, after checking that nothing else has changed."""
        if not isinstance(approved, dict) or set(approved) != set(self.shown):
            raise PausegateError(f"the edited arguments must be an object of {list(self.shown)}")
        for name, shown in self.shown.items():
            if not same(self._show(name), shown):
                raise PausegateError(f"the argument {name!r} changed while it awaited approval")
        if self.render(self._template) != self.summary:
            raise PausegateError("a value in the summary changed while it awaited approval")
        if same(approved, self.shown):
            return
        hints, arguments = hints_of(self._function), self.bound.arguments
        for name, value in approved.items():
            parameter = self.bound.signature.parameters[name]
            is_packed = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            hint = Any if is_packed else hints.get(name, Any)
            arguments[name] = edited(name, arguments[name], value, hint)


def _is_framework_context(value: Any) -> bool:
    return any(
        kind.__name__ in names and kind.__module__.startswith(package)
        for kind in type(value).__mro__
        for package, names in _FRAMEWORK_CONTEXTS.items()
    )
