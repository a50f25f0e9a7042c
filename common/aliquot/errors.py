"""Errors that a user can act on. The command line prints them without a traceback."""


class AliquotError(Exception):
    """The message names the cause and the fix."""


class StudyError(AliquotError):
    """A study is malformed, past a limit, or not one that its sampler can take."""


class TableError(AliquotError):
    """A table cannot be read or written. The message may quote cells, so it never leaves the site."""


class HintError(AliquotError):
    """A round's hints do not fit the study."""


class SampleError(AliquotError):
    """A sample or its receipt is malformed, or breaks the study's schema."""


class CoordinatorError(AliquotError):
    """The coordinator refused a call, or could not be reached."""
