"""How often a level or a site is flagged: in honest studies with rare levels, and where a level is misspelt.

python -m benchmarks.flags
"""

import argparse
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, Floats
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Contribution, Round
from aliquot.study import Study
from aliquot.wire.chunks import rows_per_chunk
from aliquot.wire.v1 import curator_pb2
from aliquot_server.studies import column_checks, outliers

FEDERATIONS = ((1_500, 600, 200), (5_000, 2_000, 800), (30_000, 12_000, 5_000))
LEVEL_COUNTS = (2, 3, 5, 8)
BANDS = {"under 0.5%": 0.005, "0.5% to 2%": 0.02, "2% to 5%": 0.05, "5% or more": 1.1}
STUDY = Study.from_dict(
    {
        "name": "flags",
        "epsilon": 1.0,
        "delta": 1e-6,
        "columns": [
            *({"name": f"of_{n}", "type": "category", "levels": list("abcdefgh"[:n])} for n in LEVEL_COUNTS),
            {"name": "age", "type": "integer", "min": 15, "max": 105},
        ],
    }
)


def flags_for(study: Study, tables: Sequence[Floats]) -> list[curator_pb2.Flag]:
    sampler, samples = sampler_for(study), list[column_checks.Summarised]()
    by_site: dict[str, dict[int, str]] = defaultdict(dict)
    for number in range(1, sampler.rounds(study) + 1):
        version = sampler.versions[-1]
        hints = sampler.make_hints(study, number, [each.contribution for each in samples], version)
        round = Round(number, hints, version)
        for site, table in enumerate(tables):
            sent = sampler.draw(study, ArrayRows(table), Randomness(), round).values
            if summary := outliers.summarise(study, sent[: rows_per_chunk(study)]):
                contribution = Contribution(site, round, len(table), ArrayRows(sent))
                samples.append(column_checks.Summarised(contribution, len(sent), summary))
                by_site[str(site)][number] = summary
    return outliers.flag_rounds(study, by_site) + column_checks.absent_levels(study, samples)


def trial(sizes: Sequence[int], generator: np.random.Generator, found: dict[str, list[bool]]) -> None:
    """Every set of shares is equally likely, so four studies in five have a level under 2%."""
    shares = [generator.dirichlet(np.ones(count)) for count in LEVEL_COUNTS]
    tables = [
        np.column_stack(
            [
                *(generator.choice(len(own), size, p=own) for own in shares),
                generator.normal(70, 11, size).clip(15, 105).round(),
            ]
        )
        for size in sizes
    ]
    flags = flags_for(STUDY, tables)
    found["honest study with a site flagged"].append(any(flag.site for flag in flags))
    found["honest study with a level flagged"].append(any(flag.level for flag in flags))
    flagged = {(flag.column, flag.level) for flag in flags}
    for column, own in zip(STUDY.columns, shares, strict=False):
        for level, share in zip(column.levels, own, strict=True):
            band = next(name for name, most in BANDS.items() if share < most)
            found[f"level of {band} flagged"].append((column.name, level) in flagged)
    # A site cannot read the cells of a misspelt level.
    misspelt = [int(generator.integers(count)) for count in LEVEL_COUNTS]
    for table in tables:
        table[:, :-1][table[:, :-1] == misspelt] = np.nan
    flagged = {(flag.column, flag.level) for flag in flags_for(STUDY, tables)}
    for column, level in zip(STUDY.columns, misspelt, strict=False):
        found[f"misspelt level of {len(column.levels)} flagged"].append(
            (column.name, column.levels[level]) in flagged
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    runs, generator = parser.parse_args().runs, np.random.default_rng(0)
    for sizes in FEDERATIONS:
        found: dict[str, list[bool]] = defaultdict(list)
        for _ in range(runs):
            trial(sizes, generator, found)
        print(f"Sites of {sizes} rows")
        for name, own in sorted(found.items()):
            print(f"  {name}: {sum(own)} of {len(own)}", flush=True)


if __name__ == "__main__":
    main()
