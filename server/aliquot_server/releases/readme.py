"""What a release says in words: its README, and the guarantee that its page repeats."""

import math
import textwrap
from collections.abc import Iterable, Sequence

from aliquot import __version__
from aliquot.cohorts.words import in_words
from aliquot.privacy.risk import best_guess_for, percent_rounded_up
from aliquot.release.about import ReleaseNotes
from aliquot.release.analysis import FIRST_ALIQUOT
from aliquot.release.follow_ups import FollowUp, total_cost
from aliquot.samplers import Fitness, sampler_for
from aliquot.study import Study

_WIDTH = 110
_README = """\
A release from Aliquot. The rows are synthetic: sites drew them under differential privacy.
Check this archive with `aliquot verify FILE.zip --fingerprint CA_FINGERPRINT`.

{about}pooled.*          the pooled rows, as CSV and Parquet
effective.*       as many rows as the pool is worth; absent where the pooled rows need no correction
contributed.*     each site's rows as sent, with site, round and weight
about.json        the cohort, terms of use, contact, citation, and what made this version
analysis.json     the answers to the study's questions, and marginal_effective_rows
followups.jsonl   every follow-up that was asked of the release, opened or not; absent if none was
carriers.*        the rows and receipts of question rounds, for verification: these rows stand for no patients
datapackage.json  the columns, as a Frictionless data package
study.json        what the sites were asked for, with epsilon and delta
receipts.jsonl    the public numbers of each sample, signed by its site where the site may be named
samples.jsonl     each sample's version of the sampler, and its kind of count; absent if no receipt says
manifest.json     the counts, and each file's SHA-256
signature.json    the coordinator's signature on the manifest

Multiply standard errors from pooled.* by sqrt(rows / effective_rows), from manifest.json. For one column's
proportion or mean over all rows, marginal_effective_rows takes the place of effective_rows.
In a CSV, text that a spreadsheet would run has an apostrophe in front. Parquet holds it unchanged.

Fit for:
{good_for}

Not fit for:
{not_for}

{cohort}{afterwards}{guarantee}

{counts}
"""
_GUARANTEE = (
    "Each site's part has epsilon {epsilon:g} and delta {delta:g}{follow_ups}. Suppose that someone "
    "knows all of a site's table but one {unit}, and must tell which of two equally likely records that is. "
    "With all that the site sent for this study, they are right at most {bound} of the time."
)
_AFTERWARDS = (
    "An answer with a follow_up number was asked after the release. It checks a finding against the real "
    "rows of the same patients, so it is no replication."
)
_COUNTS = (
    "A receipt's rows_in is the count of rows that the site stated. A count that samples.jsonl calls private "
    "has noise, so it differs between rounds. Treat any other count as the public size of the site's table."
)
_DATA_MODELS = (
    "samples.jsonl gives each site's data_model. Follow-up ends with an observation period in OMOP and with "
    "the last Encounter in FHIR, so the same patients can give different rows in the two."
)
_ALWAYS_GOOD = "Writing and testing analysis code, teaching, and planning a study."
_ONLY_IF_ASKED = "Subgroups and interactions. They have no valid interval unless asked as a question."
# A sampler's own list is measured on today's pooling.
_FIRST_POOLING = Fitness(
    ("Proportions of common levels, medians, and survival curves of all the patients.",),
    (
        f"Strong effects in a regression, and strong correlations. Aliquot {FIRST_ALIQUOT} pooled these "
        "rows, and it weakened both. Ask a question instead.",
    ),
)
_NEVER = (
    "Decisions about a patient, or final evidence. Confirm a finding on real data.",
    "Finding or linking individuals. No row is a person’s record.",
)


def fitness(study: Study, pooled_by: str = __version__) -> Fitness:
    own = sampler_for(study).fitness
    if takes_questions(study) and pooled_by == FIRST_ALIQUOT:
        own = Fitness(_FIRST_POOLING.good_for, (*_FIRST_POOLING.not_for, *own.not_for))
    only_if_asked = [_ONLY_IF_ASKED] * takes_questions(study)
    return Fitness((*own.good_for, _ALWAYS_GOOD), (*only_if_asked, *own.not_for, *_NEVER))


def takes_questions(study: Study) -> bool:
    return study.sampler == "table"


def attacker_success(study: Study, follow_ups: Sequence[FollowUp] = ()) -> str:
    """Against a site that answered the study and every follow-up. Gaussian guarantees add in squares."""
    costs = [{"epsilon": each.epsilon, "delta": each.delta} for each in follow_ups if each.spent]
    sampler = sampler_for(study)
    mus = [sampler.gaussian_mu(study.model_copy(update=cost)) for cost in [{}, *costs]]
    mu = None if None in mus else math.hypot(*filter(None, mus))
    return percent_rounded_up(best_guess_for(*total_cost(study, follow_ups), mu))


def readme_of(
    study: Study,
    unit: str,
    follow_ups: Sequence[FollowUp] = (),
    pooled_by: str = __version__,
    about: ReleaseNotes | None = None,
) -> bytes:
    (epsilon, delta), has_spent = total_cost(study, follow_ups), any(each.spent for each in follow_ups)
    guarantee = _GUARANTEE.format(
        epsilon=epsilon,
        delta=delta,
        follow_ups=", counting the follow-ups so far" * has_spent,
        unit=unit,
        bound=attacker_success(study, follow_ups),
    )
    uses = fitness(study, pooled_by)
    return _README.format(
        about=f"{about.in_words()}\n\n" if about else "",
        good_for=_listed(uses.good_for),
        not_for=_listed(uses.not_for),
        cohort=f"The cohort:\n{_listed([*in_words(study), _DATA_MODELS])}\n\n" if study.cohort else "",
        afterwards=f"{textwrap.fill(_AFTERWARDS, _WIDTH)}\n\n" * has_spent,
        guarantee=textwrap.fill(guarantee, _WIDTH),
        counts=textwrap.fill(_COUNTS, _WIDTH),
    ).encode()


def _listed(sentences: Iterable[str]) -> str:
    return "\n".join(
        textwrap.fill(each, _WIDTH, initial_indent="- ", subsequent_indent="  ") for each in sentences
    )
