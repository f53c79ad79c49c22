"""Approvals for LangGraph: breakpoints, interrupts and the human-in-the-loop middleware."""

try:
    import langgraph.runtime as _  # noqa: F401
except ImportError as error:
    raise ImportError('this needs LangGraph: pip install "pausegate[langgraph]"') from error

from .breakpoints import Gate
from .interrupts import Answer, ask
from .runner import GatedGraph
from .session import Result, ThreadBusy

__all__ = ["Answer", "Gate", "GatedGraph", "Result", "ThreadBusy", "ask"]
