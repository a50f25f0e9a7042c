"""A request cannot pass for another in what the steward reads."""

import pytest

from aliquot.question import follow_up
from support.site import COLUMNS, small_study

QUESTIONS = [{"name": "women", "model": "mean", "outcome": "sex == 'female'"}]


def test_the_cells_that_a_level_stands_for_are_shown(site, fake):
    sex = COLUMNS[1] | {"codes": {"female": ["B20*", "a\u200bb"]}, "other": "male"}
    site.add(auto=False)
    site.answer(fake, columns=[sex], questions=QUESTIONS)
    assert (
        "Codes In 'sex', 'female' also stands for 'B20*', 'a\\u200bb'. "
        "In 'sex', 'male' also stands for every cell that matches no level. "
        "Question 'women': The proportion of patients with [sex == 'female']"
    ) in site.says("status")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "which this site answered."),
        (
            {"where": "age > 90", "columns": COLUMNS[:2]},
            "differs from that study in its columns and condition.",
        ),
    ],
)
def test_a_follow_up_is_compared_with_the_study_that_it_names(site, fake, changes, words):
    site.add()
    site.answer(fake)
    site.ok("policy", "ward", "--no-auto-approve")
    further = follow_up(small_study(), {"questions": QUESTIONS}, name="further", epsilon=0.5)
    fake.offer(further.replace(**changes))
    site.once()
    said = site.says("status")
    assert words in said
    assert ("this site answered" in said) == (not changes)
