"""Plant each bug of faults/broken.py in turn, and show the test that catches it.

Example: python tests/run_planted_bugs.py daemon-adds-no-noise
"""

import argparse
import gc
import importlib
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
# Slow to import, so each fork is spared it.
_TEST_LIBRARIES = ("hypothesis", "scipy.stats", "dp_accounting", "opendp.measurements")


class Failures:
    """A pytest plugin."""

    def __init__(self):
        self.found = []

    def pytest_exception_interact(self, node, call):
        self.found.append((node.nodeid, call.when == "call" and _is_a_verdict(call.excinfo)))


def _is_a_verdict(error):
    """Any other error means that the bug, or the test, no longer fits the product."""
    return error.errisinstance((AssertionError, pytest.fail.Exception))


def _run(tests, bug, log, results):
    for stream in (sys.stdout, sys.stderr):
        os.dup2(log.fileno(), stream.fileno())
    if bug:
        bug()
    failures = Failures()
    options = ["-x", "-q", "--tb=short", "--assert=plain", "-p", "no:cacheprovider", "-p", "no:xdist"]
    code = pytest.main([*options, *(str(TESTS / test) for test in tests)], [failures])
    results.put((int(code), failures.found))


def run(tests, bug=None):
    """pytest's exit code, its failures and its output. In a fork, so that the bug ends with it."""
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    with tempfile.TemporaryFile("w+") as log:
        process = context.Process(target=_run, args=(tests, bug, log, results))
        process.start()
        process.join()
        log.seek(0)
        return *((-1, []) if results.empty() else results.get()), log.read()


def main():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    from faults.broken import PRIVACY_BUGS
    from faults.campaign import import_product

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("bugs", nargs="*", metavar="BUG", help="only these:\n  " + "\n  ".join(PRIVACY_BUGS))
    names = parser.parse_args().bugs or list(PRIVACY_BUGS)
    if unknown := set(names) - PRIVACY_BUGS.keys():
        parser.error(f"there is no bug named {min(unknown)}; --help lists them")
    import_product()
    for library in _TEST_LIBRARIES:
        importlib.import_module(library)
    gc.freeze()

    code, _, output = run(list(dict.fromkeys(PRIVACY_BUGS[name][1] for name in names)))
    if code:
        sys.exit(f"{output}\nThe catching tests must pass before a bug is planted.")
    missed = 0
    for name in names:
        bug, test = PRIVACY_BUGS[name]
        _, failures, output = run([test], bug)
        if failures and failures[0][1]:
            print(f"caught  {name}\n          by {failures[0][0]}", flush=True)
        else:
            missed += 1
            print(f"{output}\nMISSED  {name}\n          by tests/{test}", flush=True)
    print(f"{len(names) - missed} of {len(names)} planted bugs were caught.")
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main()
