"""Approvals for LangGraph: breakpoints, interrupts and the human-in-the-loop middleware."""

import importlib.metadata
import re

_OLDEST = (1, 2, 25)

try:
    _found = importlib.metadata.version("langgraph")
except importlib.metadata.PackageNotFoundError:
    _found = "none"
if tuple(map(int, re.findall(r"\d+", _found)[:3])) < _OLDEST:
    raise ImportError(
        f"this needs LangGraph {'.'.join(map(str, _OLDEST))} or newer, and found {_found}: "
        'pip install "pausegate[langgraph]"'
    )

from .asking import aask, ainterrupt, ask  # noqa: E402
from .question import Answer, Edit, Gate, Question  # noqa: E402
from .runner import GatedGraph  # noqa: E402
from .session import Result  # noqa: E402
from .turn_lock import ThreadBusy  # noqa: E402

__all__ = [
    "Answer",
    "Edit",
    "Gate",
    "GatedGraph",
    "Question",
    "Result",
    "ThreadBusy",
    "aask",
    "ainterrupt",
    "ask",
]
