"""The guesses that a draft makes from names."""

import pytest

from aliquot.drafting import from_names
from aliquot.drafting.fields import Field
from aliquot.drafting.text import write_study
from aliquot.drafting.ties import likely_bases, likely_survival, with_usable_logic


@pytest.mark.parametrize(
    ("names", "pairs"),
    [
        (
            "age os_months os_status pfs_months pfs_event",
            [("os_months", "os_status"), ("pfs_months", "pfs_event")],
        ),
        ("rtime recur dtime death", [("rtime", "recur"), ("dtime", "death")]),
        ("months cancer_death other_death", [("months", "cancer_death"), ("months", "other_death")]),
        ("days_to_stroke stroke death", []),
        ("age sex died", []),
        ("days_in_icu died", []),
    ],
)
def test_survival_is_guessed_from_names(names, pairs):
    assert likely_survival(from_names(names.split()).fields) == pairs


def test_dates_follow_the_one_that_starts_the_stay_and_never_the_birth():
    fields = [Field(name, "date") for name in ("discharged", "date_of_birth", "surgery", "admitted")]
    assert likely_bases(fields) == {"surgery": "admitted", "discharged": "admitted"}


def test_guesses_are_comments():
    text = write_study(from_names(["admitted", "discharged", "time", "status"]), "s").text
    assert '\n# after = "admitted"' in text
    assert '\n# [[survival]]\n# time = "time"\n# event = "status"\n' in text


def test_logic_that_goes_round_in_a_circle_is_dropped():
    fields = [Field("a", "boolean", only_if="b"), Field("b", "boolean", only_if="a")]
    assert [field.only_if for field in with_usable_logic(fields)] == ["b", None]
