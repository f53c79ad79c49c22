"""The errors that the package raises on purpose. Those that carry a pause are in `models`."""


class PausegateError(Exception):
    """The base of this package's errors."""


class Unavailable(PausegateError):
    """Pausegate gave no answer in time. A write may or may not have been stored."""


class ApiError(PausegateError):
    """Pausegate refused a request. Branch on `code`, which is stable."""

    def __init__(self, status: int, code: str, detail: str) -> None:
        super().__init__(status, code, detail)
        self.status, self.code, self.detail = status, code, detail

    def __str__(self) -> str:
        return f"{self.detail} ({self.status} {self.code})"


class ClaimLost(ApiError):
    """The lease lapsed, and another holder has the hand-back."""


class RunEnded(ApiError):
    """The run was cancelled or finished. Its id cannot be used again."""


class CannotResume(PausegateError):
    """The run cannot go on, and trying again will not help.

    Raised under a claim, it marks the hand-back failed and tells the approvers why.
    """


class RunBusy(PausegateError):
    """New input would abandon a question that the run is waiting on."""


class Replaced(PausegateError):
    """The turn that this caller waited on was dropped, as by newer input with `replace=True`."""


class Retry(PausegateError):
    """Raised by a worker's handler to have the hand-back offered again after `delay` seconds."""

    def __init__(self, reason: str, delay: float = 5) -> None:
        super().__init__(reason)
        self.delay = delay


class InvalidReceipt(PausegateError):
    """The receipt does not prove that this action was approved."""
