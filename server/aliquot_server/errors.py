"""Why the coordinator says no. Each message is a sentence that the caller may see."""

from aliquot.errors import AliquotError
from aliquot.wire.causes import Cause


class NotAuthenticated(AliquotError):
    """The caller is unknown, revoked or expired."""

    def __init__(self, *args: object, cause: Cause = Cause.OTHER) -> None:
        super().__init__(*args)
        self.cause = cause


class NotAllowed(AliquotError):
    """The caller is known but may not do this."""


class NotFound(AliquotError):
    """There is no such study, site or release."""


class Conflict(AliquotError):
    """Something different is already stored under the same name."""


class NotNow(AliquotError):
    """The study is not in a state for this."""


class Busy(AliquotError):
    """A stated limit is reached. A later try may succeed."""


class StoreUnavailable(AliquotError):
    """The database cannot be reached or written to. A later try may succeed."""
