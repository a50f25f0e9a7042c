"""The options that set a table's policy, for `add-table` and `policy`."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.output import print_note
from aliquot.errors import AliquotError

if TYPE_CHECKING:
    from aliquot.tables import Source

_LONG_DELAY_SECONDS = 600

EPSILON = typer.Option("--epsilon", help="The table's epsilon for life, over all studies.")
DELTA = typer.Option("--delta", help="The table's delta for life, over all studies.")

MaxStudyEpsilon = Annotated[
    float | None, typer.Option("--max-study-epsilon", help="The most epsilon that one study may take.")
]
MaxStudyDelta = Annotated[
    float | None, typer.Option("--max-study-delta", help="The most delta that one study may take.")
]
AllowSamplers = Annotated[
    list[str] | None,
    typer.Option("--allow-samplers", metavar="A,B", help="The only samplers allowed. Default: any."),
]
AllowColumns = Annotated[
    list[str] | None,
    typer.Option("--allow-columns", metavar="A,B", help="The only columns allowed, as studies name them."),
]
AllowKinds = Annotated[
    list[str] | None,
    typer.Option(
        "--allow-kinds",
        metavar="A,B",
        help="For OMOP or FHIR records, the only kinds that a cohort may use, such as condition,drug,death.",
    ),
]
AllowCodes = Annotated[
    list[str] | None,
    typer.Option(
        "--allow-codes",
        metavar="A,B",
        help="The only codes that a cohort may use: SNOMED:74474003, ICD10CM:K92*, LOINC:*, or RxNorm:1191+ "
        "for a code with its descendants.",
    ),
]
DenyCodes = Annotated[
    list[str] | None,
    typer.Option(
        "--deny-codes",
        metavar="A,B",
        help="Codes that no cohort may use. Descendants are then refused, and so is any system that neither "
        "list names.",
    ),
]
MinRows = Annotated[int | None, typer.Option("--min-rows", help="Refuse while the table has fewer rows.")]
MayName = Annotated[
    bool | None,
    typer.Option("--may-name/--no-may-name", help="Whether a release may name the site. Default: no."),
]
AutoApprove = Annotated[
    bool | None,
    typer.Option("--auto-approve/--no-auto-approve", help="Approve whatever the policy allows. Default: no."),
]
ReplyAfter = Annotated[
    float | None,
    typer.Option(
        "--reply-after",
        metavar="SECONDS",
        help="The fixed time from reading to replying. Default: 5 s, and more for a large table.",
    ),
]
Accounting = Annotated[
    str | None,
    typer.Option(
        "--accounting",
        metavar="linear|gaussian",
        help="How costs add up. gaussian holds more studies, but only Gaussian private ones. Fixed at the "
        "first spend.",
    ),
]
ExactCount = Annotated[
    bool | None,
    typer.Option(
        "--exact-count/--no-exact-count",
        help="Send the exact number of rows, not a private one. Default: no.",
    ),
]
PrivateCountOnly = Annotated[
    bool | None,
    typer.Option(
        "--private-count-only/--no-private-count-only",
        help="Refuse every study that would get the exact number of rows. Default: no.",
    ),
]
ApprovalDays = Annotated[
    float | None,
    typer.Option("--approval-days", metavar="DAYS", help="How long an approval lasts. Default: 30."),
]
SeparatePatients = Annotated[
    bool,
    typer.Option(
        "--separate-patients",
        help="No patient of this table is in the others from its file or database, so share no budget.",
    ),
]
SameAs = Annotated[
    str | None,
    typer.Option(
        "--same-patients-as", metavar="TABLE", help="Count that table's spends against this one too."
    ),
]
Unset = Annotated[
    list[str] | None,
    typer.Option(
        "--unset", metavar="OPTION", help="Put an option back to its default, as in --unset min-rows."
    ),
]


def given(**options: object) -> dict[str, object]:
    """The options that were given. A list may be repeated, or have commas."""
    chosen = {key: _split(value) for key, value in options.items() if value is not None}
    if empty := [key.replace("_", "-") for key, value in chosen.items() if value == ()]:
        raise AliquotError(f"--{empty[0]} names nothing, which would refuse every study. Write it as A,B.")
    if isinstance(denied := chosen.get("deny_codes"), tuple):
        from aliquot_client.code_policy import refuse_idle_denial

        for entry in denied:
            refuse_idle_denial(entry)
    return chosen


def required_for(source: "Source", chosen: Mapping[str, object]) -> dict[str, object]:
    """What the policy of this source must have. Options that are `chosen` against it are refused."""
    if not source.data_model:
        if idle := [key for key in ("allow_kinds", "allow_codes", "deny_codes") if chosen.get(key)]:
            option = idle[0].replace("_", "-")
            raise AliquotError(
                f"--{option} is for OMOP or FHIR records. Leave it out, or remove it with `aliquot site "
                f"policy --unset {option}`, and give a table --allow-columns."
            )
        return {}
    if chosen.get("exact_count") or chosen.get("private_count_only") is False:
        raise AliquotError(
            "OMOP and FHIR records always have --private-count-only, since the exact size of a cohort could "
            "reveal one patient. Leave that option as it is. Nothing was changed."
        )
    if chosen.get("allow_columns"):
        print_note(
            "Warning: a cohort's column can hold any record, whatever its name, so --allow-columns limits "
            "nothing here. Use --allow-kinds and --allow-codes."
        )
    _warn_of_short_delay(source, chosen.get("reply_after"))
    return {"private_count_only": True}


def note_long_delay(source: "Source", reply_after: float | None) -> None:
    from aliquot_client.daemon.reply_delay import seconds_for_every_record

    if (
        source.data_model
        and not reply_after
        and (needed := seconds_for_every_record(source)) > _LONG_DELAY_SECONDS
    ):
        print_note(
            f"The default reply time allows for reading every record, so a round takes {needed // 60:,.0f} "
            "minutes or more here. Ask the curator for deadlines that allow for it."
        )


def _warn_of_short_delay(source: "Source", reply_after: object) -> None:
    from aliquot_client.daemon.reply_delay import seconds_for_every_record

    if isinstance(reply_after, float | int) and reply_after < (needed := seconds_for_every_record(source)):
        print_note(
            f"Warning: reading all of these records may take {math.ceil(needed):,} seconds. Under a shorter "
            "--reply-after a study can force an overrun, which epsilon does not account for."
        )


def _split(value: object) -> object:
    if isinstance(value, list):
        return tuple(name.strip() for names in value for name in names.split(",") if name.strip())
    return value


def defaults_of(names: list[str] | None) -> dict[str, object]:
    from aliquot_client.policy import Policy

    defaults = {key: field.default for key, field in Policy.model_fields.items() if not field.is_required()}
    keys = [name.lstrip("-").replace("-", "_") for name in names or ()]
    if unknown := [name for name, key in zip(names or (), keys, strict=True) if key not in defaults]:
        known = ", ".join(key.replace("_", "-") for key in defaults)
        raise AliquotError(f"--unset takes one of {known}; not {unknown[0]!r}.")
    return {key: defaults[key] for key in keys}
