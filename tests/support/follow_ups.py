"""A small study's release on a hub, and follow-ups of it, with sites played by hand."""

from dataclasses import dataclass

import httpx
import tomli_w

from aliquot.release.reading import read_release
from aliquot.samplers import sampler_for
from aliquot.study import Study
from aliquot_server.store import studies
from support import questions
from support.cli import aliquot
from support.releases import bearer, curate

KEPT = [0, 2, 5]
STUDY = Study.from_dict(
    {
        "name": "trial",
        "epsilon": 1.0,
        "delta": 1e-6,
        "rounds": 1,
        "columns": [questions.COLUMNS[i] for i in KEPT],
    }
)
ODDS = questions.LOGISTIC
SHARE = questions.MEAN


def table_of(site, rows=1_500):
    return questions.patients(rows, seed=sum(site.encode()))[:, KEPT]


@dataclass
class Trial:
    hub: object
    sites: dict

    @classmethod
    def released(cls, hub, study=STUDY, names=("north", "south"), **terms):
        trial = cls(hub, {name: hub.member(name) for name in names})
        hub.open(study, **terms)
        assert trial.answer(study.name).state == "released"
        return trial

    def run(self, *arguments):
        return aliquot("study", *arguments, "--home", self.hub.home, "--json")

    def file(self, *asked, **keys):
        path = self.hub.home.parent / "questions.toml"
        path.write_text(tomli_w.dumps({"questions": list(asked)} | keys))
        return path

    def ask(self, *asked, epsilon=0.5):
        return self.run("ask", "trial", self.file(*asked), "--epsilon", epsilon)

    def accepted(self, *asked, options=()):
        """The name of the follow-up's own study."""
        return self.run("accept", "trial", self.ask(*asked).json["number"], *options).json["name"]

    def study(self, name):
        with self.hub.coordinator.database.read() as connection:
            return studies.parse_definition(studies.named(connection, name).definition)

    def send(self, name, number, sites=None, **receipt):
        for seed, site in enumerate(sites or self.sites):
            self.sites[site].answer(self.study(name), table_of(site), number, 10 * number + seed, **receipt)

    def answer(self, name, sites=None, **receipt):
        study = self.study(name)
        for number in range(1, sampler_for(study).rounds(study) + 1):
            self.send(name, number, sites, **receipt)
        return self.hub.ended(name)

    def archive(self, *options):
        path = self.hub.home.parent / "trial.zip"
        result = aliquot("download", "trial", "--out", path, "--home", self.hub.home, *options)
        assert result.code == 0, result.err
        return path

    def verified(self, *options):
        facts = aliquot("verify", self.archive(*options), "--json").json
        assert facts["unmatched_samples"] == 0
        return facts

    def release(self, part="pooled", *options):
        return read_release(self.archive(*options), part)

    def page(self, path="/studies/trial", holder="curator"):
        token, url = curate(self.hub, "token", holder)["token"], self.hub.coordinator.config.public_web_url
        return httpx.get(url + path, headers=bearer(token), trust_env=False)
