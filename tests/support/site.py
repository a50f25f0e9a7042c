"""A site's home, driven through the command line as a steward would."""

import contextlib
import json
import random
import sqlite3
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from aliquot.study import Study
from support.cli import COMMAND, aliquot

COLUMNS = [
    {"name": "age", "type": "integer", "min": 18, "max": 100},
    {"name": "sex", "type": "category", "levels": ["female", "male"]},
    {"name": "died", "type": "boolean"},
]
# For `small_study`: a sampler that needs the exact count, and is not Gaussian private.
PRODUCT = {"sampler": "product", "rows": 1, "columns": COLUMNS[2:]}
MARKER = "Zq9Marker"


def small_study(name="stroke", **changes):
    fields = {"name": name, "table": "ward", "epsilon": 1.0, "delta": 1e-6, "rounds": 1, "columns": COLUMNS}
    return Study.from_dict(fields | changes)


def write_ward(path, rows=120, seed=0):
    """Each patient has two rows. MARKER is in an extra column and in an unknown level."""
    generator = random.Random(seed)
    lines = [
        f"{row // 2 + 1},{generator.randint(18, 100)},{generator.choice(['female', 'male', MARKER])},"
        f"{generator.randint(0, 1)},{MARKER}"
        for row in range(rows)
    ]
    path.write_text("\n".join(["mrn,age,sex,died,remark", *lines, ""]))
    return path


def eventually(condition, seconds=60):
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "timed out"
        time.sleep(0.02)
    return value


@dataclass
class Site:
    home: Path
    file: Path

    def __call__(self, *arguments):
        return aliquot("site", *arguments, "--home", self.home)

    def ok(self, *arguments):
        result = self(*arguments)
        assert result.code == 0, result.err
        return result

    def refused(self, *arguments):
        """The error, on one line."""
        result = self(*arguments)
        assert result.code != 0, result.out
        return " ".join(result.err.split())

    def add(self, *options, name="ward", file=None, epsilon=3, delta=1e-5, auto=True, reply_after=0.02):
        budget = ["--epsilon", epsilon, "--delta", delta, "--reply-after", reply_after]
        return self.ok("add-table", name, file or self.file, *budget, *["--auto-approve"] * auto, *options)

    def once(self, wait=0):
        """Run the daemon in this process until it has answered. Returns its log's events."""
        return [json.loads(line) for line in self.ok("run", "--once", "--wait", wait).err.splitlines()]

    def answer(self, fake, name="stroke", round=1, **changes):
        """Offer one round of a small study, and run the daemon until it has answered."""
        fake.offer(small_study(name, **changes), round)
        return self.once()

    @property
    def status(self):
        return self("status", "--json").json

    def table(self, name="ward"):
        return next(table for table in self.status["tables"] if table["name"] == name)

    def spent(self, name="ward"):
        return self.table(name)["epsilon_spent"]

    def request(self, name="stroke"):
        return next((request for request in self.status["requests"] if request["study"] == name), None)

    def says(self, *arguments):
        """What a command prints, unwrapped."""
        return " ".join(self.ok(*arguments).out.split())

    def edit(self, script):
        """Change the ledger behind the product's back."""
        with contextlib.closing(sqlite3.connect(self.home / "ledger.db")) as connection:
            connection.executescript(script)

    @property
    def log(self):
        return self.home.with_suffix(".log")

    @contextlib.contextmanager
    def running(self, *arguments, **options):
        """The daemon as its own process."""
        command = [*COMMAND, "site", "run", "--home", str(self.home), *arguments]
        with self.log.open("a") as log, subprocess.Popen(command, stderr=log, **options) as process:
            try:
                yield process
            finally:
                process.kill()
