"""The commands that show what a site has done, and that mend its ledger."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_json, print_table
from aliquot.errors import AliquotError

if TYPE_CHECKING:
    from aliquot.rows import Rows
    from aliquot.study import Study

_PREVIEW_ROWS = 5
_ENTRIES_SHOWN = 20


def sent(
    study: Annotated[
        str | None, typer.Argument(metavar="[STUDY]", help="A name or digest. Default: list every sample.")
    ] = None,
    round: Annotated[int | None, typer.Option(min=1, help="One round only. Default: all, in order.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the very rows, as .csv or .parquet.")
    ] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show exactly what left the site: each receipt, and the synthetic rows.

    Example: aliquot site sent stroke --out sent.csv --home north
    """
    from aliquot.rows import chain
    from aliquot_client import sources
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import status_text
    from aliquot_client.steward.exports import (
        rows_of,
        samples_named,
    )
    from aliquot_client.steward.status import sample_facts

    if out and study is None:
        raise AliquotError("--out needs a study. Run `aliquot site sent` to list them.")
    with open_checked(home) as ledger:
        samples = samples_named(ledger, study, round)
        opened = [rows_of(ledger, sample) if study else None for sample in samples]
        exports = [source.location for source in sources.on_offer(ledger).values()] if out else []
    if out:
        from aliquot.tables.write import check_destination, write_table

        check_destination(out, inputs=exports)
        held = [each for each in opened if each]
        if len({its_study.digest for its_study, _ in held}) != 1:
            problem = (
                "Several studies have that name: give a digest" if held else "Its rows are not stored here"
            )
            raise AliquotError(f"{problem}. `aliquot site sent` lists the samples.")
        write_table(held[0][0], chain([rows for _, rows in held]), out)
    facts = [sample_facts(sample) for sample in samples]
    if as_json:
        print_json({"samples": facts, "out": out})
        return
    for sample, rows in zip(facts, opened, strict=True):
        print(*status_text.sample_lines(sample, with_receipt=study is not None), sep="\n")
        if rows:
            _preview(*rows)
    print(f"Wrote the rows to {out}." if out else "" if samples else "No sample has been drawn.")


def _preview(study: "Study", rows: "Rows") -> None:
    from aliquot.tables.write import to_batch

    if (batch := next(rows.batches(), None)) is not None:
        first = to_batch(study, batch[:_PREVIEW_ROWS]).to_pylist()
        print_table(study.column_names, (list(row.values()) for row in first))
        print(f"The first {len(first)} of {rows.count:,} rows.\n")


def audit(
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Export the log, as JSON lines.")] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Check that the log continues this earlier export.")
    ] = None,
    file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Verify this export in place of the home's log.")
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Show every entry, not only the latest.")] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Verify the hash-chained log of requests, decisions, spends and digests, and export it.

    Keep exports away from this machine: only they can show that the whole log was rewritten.

    Example: aliquot site audit --against march.jsonl --out april.jsonl
    """
    from dataclasses import asdict

    from aliquot.safe_text import one_line
    from aliquot_client.ledger.audit import verify
    from aliquot_client.steward.exports import (
        check_continues,
        read_export,
        read_log,
        write_export,
    )

    chain = read_export(file) if file else read_log(home)
    head = verify(chain)
    if against:
        check_continues(chain, against)
    if out:
        write_export(chain, out)
    if as_json:
        print_json({"verified": True, "head": head, "entries": [asdict(entry) for entry in chain]})
        return
    for entry in chain if everything else chain[-_ENTRIES_SHOWN:]:
        details = " ".join(
            f"{key}={str(value)[:12] if key.endswith('digest') else json.dumps(value, ensure_ascii=False)}"
            for key, value in entry.details.items()
        )
        print(one_line(f"{entry.number} {entry.time} {entry.event} {details}", 1_000))
    print(f"\nThe chain of {len(chain):,} entries holds. Its last hash is {head}.")
    if against:
        print(f"It continues {against}.")
    if out:
        print(f"Exported it to {out}.")


def recover(
    offline: Annotated[bool, typer.Option("--offline", help="Do not ask the coordinator.")] = False,
    earlier_keys: Annotated[
        bool,
        typer.Option(
            "--earlier-keys", help="Take the coordinator's word for receipts under a former key too."
        ),
    ] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Take into the ledger every spend that it lacks, so that a stopped site can go on.

    Spends come from the witness beside the ledger, and from receipts that bear this site's signature.
    A damaged ledger is put aside and rebuilt. Nothing is ever refunded. Stop the daemon first.

    Example: aliquot site recover --home north
    """
    from aliquot_client.steward import recovery

    done = recovery.recover(home, offline=offline, earlier_keys=earlier_keys)
    if as_json:
        taken_in = [drawn.model_dump(exclude={"receipt"}) for drawn in done.taken_in]
        facts = {"rebuilt": done.rebuilt, "kept_as": done.kept_as, "taken_in": taken_in}
        print_json(facts | {"unassigned": sorted(done.unassigned)})
        return
    for drawn in done.taken_in:
        table = "every table" if drawn.study_digest in done.unassigned else drawn.table_name
        print(
            f"Took in round {drawn.round} of {drawn.study_name!r} on {table}: "
            f"epsilon {drawn.epsilon:g}, delta {drawn.delta:g} for the study."
        )
    if done.rebuilt:
        print(
            "Rebuilt the ledger" + (f"; the damaged one is kept as {done.kept_as}." if done.kept_as else ".")
        )
        print("Add each table again under its old name, with `aliquot site add-table`: its spends await it.")
    elif done.taken_in:
        print("An older ledger also has older policies and decisions. Check them with `aliquot site status`.")
    else:
        print("The ledger lacks nothing.")
    if done.unassigned:
        print(
            "A spend on a table that this ledger does not know counts against every table, until you assign "
            "it with `aliquot site assign`. `aliquot site status` lists them."
        )
    if done.rebuilt and not done.had_witness:
        print("The witness was lost too, so this rests on the coordinator having listed every receipt.")


def assign(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="The recovered study's name or digest.")],
    table: Annotated[str, typer.Argument(metavar="TABLE", help="The table that has the study's patients.")],
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Count a recovered spend against one table, in place of all.

    A spend that was recovered under a table name that the ledger did not know counts against every table
    until you do this. If that table is gone and its patients are in no other, give its old name.

    Example: aliquot site assign stroke stroke --home north
    """
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import recovery

    with open_checked(home) as ledger:
        drawn = recovery.assign(ledger, study, table)
    if as_json:
        print_json({"study": drawn.study_name, "digest": drawn.study_digest, "table": table})
    else:
        print(f"The spend on {drawn.study_name!r} now counts against {table} and all that share its budget.")
