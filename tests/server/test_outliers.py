import numpy as np
import pytest

from aliquot_server.studies.outliers import flag_sites, summarise
from support.studies import mixed_study, mixed_table


def flags_when(column, change):
    study, tables = mixed_study(), {f"site {seed}": mixed_table(500, seed) for seed in range(4)}
    tables["site 0"][:, column] = change(tables["site 0"][:, column])
    return flag_sites(study, {name: summarise(study, table) for name, table in tables.items()})


@pytest.mark.parametrize(
    ("column", "change", "finding"),
    [
        (1, lambda cells: cells * 5, "median"),
        (1, lambda cells: cells / 10, "median"),
        (0, lambda cells: np.where(np.arange(len(cells)) % 3, cells, 18), "% at the study's min"),
        (1, lambda cells: cells * np.nan, "100% missing"),
        (2, lambda cells: np.full_like(cells, 2), "100% are 'intensive'"),
    ],
    ids=["larger", "smaller", "clamped", "missing", "codes"],
)
def test_only_the_odd_site_is_flagged(column, change, finding):
    (flag,) = flags_when(column, change)
    assert (flag.site, flag.column) == ("site 0", mixed_study().column_names[column])
    assert finding in flag.finding


def test_a_somewhat_older_population_is_not_flagged():
    assert flags_when(0, lambda ages: np.minimum(ages + 10, 100)) == []


def test_of_three_sites_the_two_that_agree_are_not_flagged():
    study, tables = mixed_study(), [mixed_table(500, seed) for seed in range(3)]
    tables[0][:, 1] *= 8
    flags = flag_sites(study, {str(site): summarise(study, table) for site, table in enumerate(tables)})
    assert [flag.site for flag in flags] == ["0"]
