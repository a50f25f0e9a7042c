"""One run's homes, tables and studies, and what its curator and steward do, all by the `aliquot` command."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w

from aliquot.study import Study
from aliquot_server.config import Config
from faults.scenario import SITES, Scenario
from support.cli import aliquot

# Every site is offered both, and can pay for one.
STUDIES = ("first", "second")
# Two studies would cost 1.45 under Gaussian accounting.
STUDY_EPSILON, BUDGET_EPSILON, DELTA = 1.0, 1.2, 1e-6
LEASE_SECONDS = 1
# Far below the product's, so that a tiny sample still travels in several chunks.
CHUNK_BYTES = 2_048
_HAND_APPROVED = SITES[-1]
_RETRY_SECONDS = 0.3
_TABLE_ROWS = {"gaussian-known": 2_500, "table": 600}
_QUESTION = {"name": "deaths", "model": "mean", "outcome": "died"}
_SETTINGS = {
    "gaussian-known": {
        "columns": [{"name": "score", "type": "real"}],
        "gaussian": {"covariance": [[1.0]], "centre": [0.0], "radius": 0.0},
    },
    "table": {
        "rounds": 2,
        "columns": [
            {"name": "score", "type": "real", "min": -5, "max": 5},
            {"name": "died", "type": "boolean"},
        ],
    },
}


def study_fields(name, sampler, questions=False):
    fields = {"name": name, "table": "patients", "epsilon": STUDY_EPSILON, "delta": DELTA}
    fields |= {"sampler": sampler, **_SETTINGS[sampler]}
    return fields | ({"questions": [_QUESTION]} if questions else {})


def once(*arguments):
    result = aliquot(*arguments)
    assert result.code == 0, result.err
    return result


def insist(*arguments):
    """As a person would, run the command again until it works. The run's time limit ends this."""
    while (result := aliquot(*arguments)).code:
        print(*arguments[:2], result.err.strip(), flush=True)
        time.sleep(_RETRY_SECONDS)
    return result


@dataclass(frozen=True)
class Federation:
    scenario: Scenario
    folder: Path
    port: int
    """The wiretap's. Each replica takes three of those that follow."""
    database_url: str | None

    @property
    def hub(self):
        return self.home_of("curator")

    @property
    def wire(self):
        return self.folder / "wire"

    @property
    def replica_ports(self):
        return [self.port + 1 + 3 * number for number in range(self.scenario.replicas)]

    def home_of(self, name):
        return self.folder / name / "home"

    def study_file(self, name):
        return self.folder / f"{name}.toml"

    def release_file(self, name):
        return self.folder / f"{name}.zip"

    def set_up(self):
        self.wire.mkdir()
        ports = ["--port", self.port, "--enrol-port", self.port + 2, "--web-port", self.port + 3]
        database = ["--database", self.database_url] if self.database_url else []
        once("server", "init", "--host", "127.0.0.1", *ports, *database, "--home", self.hub)
        Config.load(self.hub).replace(lease_seconds=LEASE_SECONDS).save(self.hub)
        kind = self.scenario.sampler, self.scenario.questions
        for name in STUDIES:
            self.study_file(name).write_text(tomli_w.dumps(study_fields(name, *kind)))
        mistaken = study_fields(STUDIES[0], *kind) | {"epsilon": STUDY_EPSILON / 2}
        self.study_file("amended").write_text(tomli_w.dumps(mistaken))
        self.study_file("cancelled").write_text(tomli_w.dumps(mistaken | {"name": "cancelled"}))

    def enrol_sites(self):
        generator = np.random.default_rng(self.scenario.seed)
        for site in SITES:
            table, home = self.folder / f"{site}.csv", ["--home", self.home_of(site)]
            scores = generator.normal(size=_TABLE_ROWS[self.scenario.sampler])
            table.write_text("score,died\n" + "".join(f"{score:.4f},{score > 0.5}\n" for score in scores))
            policy = ["--epsilon", BUDGET_EPSILON, "--delta", 2 * DELTA, "--reply-after", 0.1, "--may-name"]
            policy += ["--accounting", self.scenario.accounting]
            approval = [] if site == _HAND_APPROVED else ["--auto-approve"]
            once("site", "add-table", "patients", table, *policy, *approval, *home)
            invite = once("server", "invite", site, "--home", self.hub, "--json").json["invite"]
            insist("site", "join", invite, *home)

    def run_studies(self):
        """The deadlines are days away, so a study ends only once every site has answered."""
        if self.scenario.proposed:
            self._rehearse()
            insist("study", "open", self.study_file(STUDIES[1]), "--home", self.hub)
        else:
            for name in STUDIES:
                insist("study", "open", self.study_file(name), "--home", self.hub)
            insist("site", "approve", STUDIES[0], "--home", self.home_of(_HAND_APPROVED))
        for name in STUDIES:
            if self.status(name, "--wait")["state"] == "released":
                insist("download", name, "--out", self.release_file(name), "--home", self.hub)

    def _rehearse(self):
        """Two mistaken proposals get one site's approval. One is cancelled; the other is mended and run."""
        options = ["--quorum", len(SITES), "--home", self.hub]
        for file, name in [("cancelled", "cancelled"), ("amended", STUDIES[0])]:
            insist("study", "propose", self.study_file(file), *options)
            while not (self.status(name).get("rehearsal") or {}).get("approved"):
                time.sleep(_RETRY_SECONDS)
        insist("study", "cancel", "cancelled", "--home", self.hub)
        insist("study", "propose", self.study_file(STUDIES[0]), *options)
        insist("study", "open", STUDIES[0], "--home", self.hub)
        insist("site", "approve", self.study(STUDIES[0]).digest, "--home", self.home_of(_HAND_APPROVED))
        self.status(STUDIES[0], "--wait")

    def study(self, name):
        return Study.load(self.study_file(name))

    def status(self, study, *options):
        return insist("study", "status", study, *options, "--home", self.hub, "--json").json

    def settled_site_status(self, site):
        """Once the site has nothing left to send."""
        while True:
            status = once("site", "status", "--home", self.home_of(site), "--json").json
            if all(sample["state"] != "ready" for each in status["requests"] for sample in each["samples"]):
                return status
            time.sleep(_RETRY_SECONDS)
