"""Pause an AI agent for a person's approval, and resume it safely.

The framework adapters are `pausegate.langgraph`, `pausegate.openai_agents` and
`pausegate.pydantic_ai`, and receipts are checked by `pausegate.receipts`. Each needs the extra of
its name.
"""

from ._approval import current_pause
from ._identity import Run
from ._terms import terms
from .blocking import Client
from .client import AsyncClient
from .decorator import gate
from .errors import (
    ApiError,
    CannotResume,
    ClaimLost,
    InvalidReceipt,
    PausegateError,
    Replaced,
    Retry,
    RunBusy,
    RunEnded,
    Unavailable,
)
from .models import (
    Action,
    AlreadyHandled,
    Boundary,
    Cancelled,
    Claim,
    Decision,
    Denied,
    Escalated,
    Event,
    Expired,
    Handback,
    NotApproved,
    Pause,
    PauseOptions,
)
from .worker import Worker

__all__ = [
    "Action",
    "AlreadyHandled",
    "ApiError",
    "AsyncClient",
    "Boundary",
    "Cancelled",
    "CannotResume",
    "Claim",
    "ClaimLost",
    "Client",
    "Decision",
    "Denied",
    "Escalated",
    "Event",
    "Expired",
    "Handback",
    "InvalidReceipt",
    "NotApproved",
    "Pause",
    "PauseOptions",
    "PausegateError",
    "Replaced",
    "Retry",
    "Run",
    "RunBusy",
    "RunEnded",
    "Unavailable",
    "Worker",
    "current_pause",
    "gate",
    "terms",
]
