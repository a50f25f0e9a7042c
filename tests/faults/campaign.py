"""Many runs, side by side in lanes, since each mostly waits."""

import contextlib
import gc
import importlib
import multiprocessing
import pkgutil
import signal
import sys
import tempfile
from multiprocessing.connection import wait
from pathlib import Path

from aliquot import limits
from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_for
from aliquot.study import Study
from faults.federation import CHUNK_BYTES, study_fields
from faults.processes import end_with_parent, reserved_ports
from faults.scenario import ROUNDS
from faults.trial import Trial
from support.postgres import running_postgres

# Those that the product, or pyarrow, imports on first use.
_LIBRARIES = (
    "alembic.command",
    "cryptography.hazmat.backends.openssl",
    "grpc._channel",
    "pandas",
    "pyarrow.pandas_compat",
    "rich.table",
    "uvicorn.protocols.http.h11_impl",
    "psycopg",
    "pyarrow.csv",
    "sqlalchemy.dialects.postgresql.psycopg",
)


def import_product():
    """Pay for imports once. Nothing here may start gRPC or a thread, which a fork would not carry."""
    for package in map(importlib.import_module, ("aliquot", "aliquot_client", "aliquot_server")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith(("__main__", ".env", ".windows")):
                importlib.import_module(module.name)
    for library in _LIBRARIES:
        importlib.import_module(library)


def prepare():
    limits.MAX_CHUNK_BYTES = CHUNK_BYTES
    import_product()
    for sampler in ROUNDS:
        study = Study.from_dict(study_fields("warm-up", sampler))
        rows = Randomness().generator.random((200, len(study.columns))).round()
        sampler_for(study).draw(study, ArrayRows(rows), Randomness())
    gc.freeze()


def run_all(scenarios, lanes, patience):
    """Yields each run's outcome as it ends."""
    context = multiprocessing.get_context("fork")
    # PostgreSQL's runs come first, so that few lanes start a server for only one.
    scenarios, taken = sorted(scenarios, key=lambda each: each.store), context.Value("i", 0)
    started = {}
    try:
        for _ in range(min(lanes, len(scenarios))):
            results, theirs = context.Pipe(duplex=False)
            started[results] = context.Process(target=_lane, args=(scenarios, taken, theirs, patience))
            started[results].start()
            theirs.close()
        busy = list(started)
        while busy:
            for results in wait(busy):
                try:
                    yield results.recv()
                except EOFError:
                    busy.remove(results)
                    started[results].join()
                    if started[results].exitcode:
                        sys.exit("The harness itself failed: see above.")
    finally:
        for lane in started.values():
            lane.terminate()
        for lane in started.values():
            lane.join()


def _lane(scenarios, taken, results, patience):
    """Each lane has its own PostgreSQL, which its runs may crash."""

    def stop(*_):
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        sys.exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, stop)
    end_with_parent(signal.SIGTERM)
    with contextlib.ExitStack() as stack:
        postgres = None
        while True:
            with taken.get_lock():
                number = taken.value
                taken.value += 1
            if number >= len(scenarios):
                return
            scenario = scenarios[number]
            if scenario.store == "postgresql":
                postgres = postgres or stack.enter_context(running_postgres())
            with (
                tempfile.TemporaryDirectory(prefix="aliquot-faults-") as folder,
                reserved_ports(1 + 3 * scenario.replicas) as port,
            ):
                server = postgres if scenario.store == "postgresql" else None
                results.send(Trial(scenario, Path(folder), port, server, patience).run())
