"""What a release says in words: its README, and the guarantee that its page repeats."""

import textwrap

from aliquot.privacy.risk import best_guess_for, percent_rounded_up
from aliquot.samplers import sampler_for
from aliquot.study import Study

_WIDTH = 110
_README = """\
A release from Aliquot. The rows are synthetic: sites drew them under differential privacy.
Check this archive with `aliquot verify FILE.zip --fingerprint CA_FINGERPRINT`.

pooled.*          the pooled rows, as CSV and Parquet
effective.*       as many rows as the pool is worth; absent where the pooled rows need no correction
contributed.*     each site's rows as sent, with site, round and weight
datapackage.json  the columns, as a Frictionless data package
study.json        what the sites were asked for, with epsilon and delta
receipts.jsonl    the public numbers of each sample, signed by its site where the site may be named
samples.jsonl     each sample's version of the sampler, and its kind of count; absent if no receipt says
manifest.json     the counts, and each file's SHA-256
signature.json    the coordinator's signature on the manifest

Multiply standard errors from pooled.* by sqrt(rows / effective_rows), from manifest.json.
In a CSV, text that a spreadsheet would run has an apostrophe in front. Parquet holds it unchanged.

{guarantee}

{counts}
"""
_GUARANTEE = (
    "Each site's part has epsilon {study.epsilon:g} and delta {study.delta:g}. Suppose that someone knows "
    "all of a site's table but one {unit}, and must tell which of two equally likely records that is. With "
    "all that the site sent for this study, they are right at most {bound} of the time."
)
_COUNTS = (
    "A receipt's rows_in is the count of rows that the site stated. A count that samples.jsonl calls private "
    "has noise, so it differs between rounds. Treat any other count as the public size of the site's table."
)


def attacker_success(study: Study) -> str:
    mu = sampler_for(study).gaussian_mu(study)
    return percent_rounded_up(best_guess_for(study.epsilon, study.delta, mu))


def readme_of(study: Study, unit: str) -> bytes:
    guarantee = _GUARANTEE.format(study=study, unit=unit, bound=attacker_success(study))
    return _README.format(
        guarantee=textwrap.fill(guarantee, _WIDTH), counts=textwrap.fill(_COUNTS, _WIDTH)
    ).encode()
