"""Structured logs: an event's name and public fields. No caller passes a cell's value."""

import datetime as dt
import json
import logging
import sys
import traceback

_LOGGER = logging.getLogger("aliquot")


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = dt.datetime.fromtimestamp(record.created, dt.UTC).isoformat(timespec="milliseconds")
        level, event, fields = record.levelname.lower(), record.getMessage(), getattr(record, "fields", {})
        if self._as_json:
            return json.dumps({"time": time, "level": level, "event": event, **fields}, default=str)
        pairs = (f"{key}={json.dumps(value, default=str)}" for key, value in fields.items())
        return " ".join([time[11:19], level, event, *pairs])


def configure_logging() -> None:
    """Log to standard error: JSON lines, or plainer ones at a terminal. Tracebacks are never printed."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=not sys.stderr.isatty()))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    _LOGGER.setLevel(logging.INFO)


def log_event(event: str, level: int = logging.INFO, /, **fields: object) -> None:
    _LOGGER.log(level, event, extra={"fields": fields})


def log_failure(event: str, error: BaseException, /, **fields: object) -> None:
    """Log an unexpected error's type and place, without its message, which might quote data."""
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    place = [f"{frame.filename.rpartition('/')[2]}:{frame.lineno}" for frame in frames]
    log_event(event, logging.ERROR, error=type(error).__name__, at=place, **fields)
