"""Reading a table in the background, so that no page waits for it. Results are kept in memory alone."""

import datetime as dt
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.logs import log_failure
from aliquot_client.ledger import Ledger

MAX_RUNNING = 2
MAX_KEPT = 20


@dataclass
class Reading:
    revision: int
    """Of the table. A reading from before the steward changed it is not shown."""
    began: dt.datetime = field(default_factory=utc_now)
    is_running: bool = True
    result: object = None
    problem: str = ""


class Readings:
    def __init__(self, home: Path) -> None:
        self._home, self._lock = home, threading.Lock()
        self._readings: dict[str, Reading] = {}

    def find(self, key: str, revision: int) -> Reading | None:
        reading = self._readings.get(key)
        return reading if reading and (reading.is_running or reading.revision == revision) else None

    def is_running(self, key: str) -> bool:
        return bool((reading := self._readings.get(key)) and reading.is_running)

    def start(self, key: str, revision: int, read: Callable[[Ledger], object]) -> None:
        with self._lock:
            if self.is_running(key):
                return
            ended = [each for each in self._readings if not self.is_running(each)]
            if len(self._readings) - len(ended) >= MAX_RUNNING:
                raise AliquotError(
                    f"{MAX_RUNNING} tables are being read already. Try again when one is done."
                )
            for old in (key, *ended[:-MAX_KEPT]):
                self._readings.pop(old, None)
            reading = self._readings[key] = Reading(revision)
        threading.Thread(target=self._read, args=(reading, read), daemon=True).start()

    def _read(self, reading: Reading, read: Callable[[Ledger], object]) -> None:
        try:
            with Ledger(self._home) as ledger:
                reading.result = read(ledger)
        except (AliquotError, OSError) as error:
            reading.problem = str(error)
        except Exception as error:
            log_failure("reading_failed", error)
            reading.problem = f"The reading failed ({type(error).__name__}). The desk's log says where."
        finally:
            reading.is_running = False
