"""`aliquot verify`."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.options import Json
from aliquot.cli.output import print_json

if TYPE_CHECKING:
    from aliquot.release.verification import VerifiedRelease

_NAMES_SHOWN = 12


def verify(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A release's .zip.")],
    fingerprint: Annotated[
        str | None,
        typer.Option("--fingerprint", "--ca-fingerprint", metavar="SHA256", help="Insist on this CA."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check a release offline and say whose signature it bears. Any changed byte fails.

    Example: aliquot verify stroke-synthetic-v1.zip --fingerprint 3f9a...
    """
    from aliquot.cli.released_answers import print_released_answers
    from aliquot.release.follow_ups import total_cost
    from aliquot.release.samples import unmatched_samples
    from aliquot.release.verification import open_release

    with open_release(file, fingerprint) as (release, archive):
        unmatched = unmatched_samples(release, archive)
    manifest, signed, study = release.manifest, release.signed, release.study
    epsilon, delta = total_cost(study, release.follow_ups)
    if as_json:
        print_json(
            {
                "verified": True,
                **manifest.model_dump(mode="json", exclude={"files"}),
                **signed.analysis.as_json(),
                "about": signed.about and signed.about.model_dump(),
                "sampler": study.sampler,
                "epsilon": study.epsilon,
                "delta": study.delta,
                "total_epsilon": epsilon,
                "total_delta": delta,
                "follow_ups": [
                    asdict(each) | {"asked_at": each.asked_at.isoformat()} for each in release.follow_ups
                ],
                "signer": signed.signer,
                "fingerprint": signed.fingerprint,
                "pinned": fingerprint is not None,
                "receipts": release.receipts,
                "signed_receipts": release.signed_receipts,
                "unmatched_samples": unmatched,
                "named_sites": release.named_sites,
                **({"data_models": _sites_by_model(release)} if study.cohort else {}),
            }
        )
        return
    names = ", ".join(release.named_sites[:_NAMES_SHOWN]) + ", ..." * (
        len(release.named_sites) > _NAMES_SHOWN
    )
    marginal = signed.analysis.marginal_effective_rows
    facts = {
        "Study": f"{manifest.study}, version {manifest.version}, released {manifest.released_at:%Y-%m-%d}",
        "Rows": f"{manifest.rows:,}, worth {manifest.effective_rows:,} real ones"
        + f" ({marginal:,} for a figure of one column)" * (marginal != manifest.effective_rows),
        "Privacy": f"epsilon {epsilon:g}, delta {delta:g}, for each {manifest.unit} at each site"
        + f" (epsilon {study.epsilon:g} without its follow-ups)" * (epsilon != study.epsilon),
        "Sites": f"{manifest.sites:,}" + (f" (named: {names})" if names else ", none named"),
        "Receipts": f"{release.signed_receipts:,} signed by their sites, "
        f"{release.receipts - release.signed_receipts:,} vouched for by the coordinator",
        "Samples": f"{release.receipts - unmatched:,} of {release.receipts:,} match their receipts' digests",
        "Signed by": f"the coordinator {signed.signer}",
        "CA": signed.fingerprint + (" (as pinned)" if fingerprint is not None else ""),
    }
    for model, sites in _sites_by_model(release).items():
        facts[f"From {model.upper()}"] = ", ".join(
            sites[:_NAMES_SHOWN] + ["..."] * (len(sites) > _NAMES_SHOWN)
        )
    if states := Counter(each.state for each in release.follow_ups):
        facts["Follow-ups"] = ", ".join(f"{count} {state}" for state, count in states.items())
    print("Verified: every byte is as it was signed.")
    for label, fact in facts.items():
        print(f"  {label:<10} {fact}")
    if signed.about:
        print(signed.about.in_words())
    print_released_answers(signed.analysis.answers)
    if unmatched:
        print("Warning: some rows may not be as their sites sent them. Ask the curator.")
    if fingerprint is None:
        print("Anyone can make a CA. Compare its fingerprint with the curator's, or pass --fingerprint.")


def _sites_by_model(release: "VerifiedRelease") -> dict[str, list[str]]:
    sites: dict[str, list[str]] = {}
    for site, model in release.data_models:
        sites.setdefault(model, []).append(site)
    return sites
