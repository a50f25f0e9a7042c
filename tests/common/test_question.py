"""The keys for questions, follow-ups, and what the commands print of them."""

import pytest

from aliquot.cli.answers import print_answers
from aliquot.errors import StudyError
from aliquot.question import Answer, follow_up, in_words, load_follow_up
from aliquot.study import Study
from support.questions import ALL, COX, LINEAR, LOGISTIC, MEAN, trial


@pytest.mark.parametrize(
    ("questions", "changes", "message"),
    [
        ([MEAN | {"terms": ["age"]}], {}, "a mean has no terms"),
        ([LINEAR | {"terms": []}], {}, "needs the terms to estimate"),
        ([LINEAR | {"term": ["age"]}], {}, "question 'slope': term: .* did you mean terms"),
        ([LINEAR | {"model": "probit"}], {}, "question 'slope': model: "),
        ([LINEAR | {"name": 3}], {}, "question 1: name: "),
        ([LINEAR | {"terms": ["agee"]}], {}, "question 'slope': terms: .*agee"),
        ([LINEAR | {"terms": ["1"]}], {}, "uses no column"),
        ([LINEAR | {"adjust": ["age/10"]}], {}, "in the model twice"),
        ([LINEAR | {"terms": ["stage * age"]}], {}, "terms: "),
        ([LOGISTIC | {"outcome": "age"}], {}, "outcome: must give true or false"),
        ([COX | {"outcome": "treated", "adjust": []}], {}, r"\[\[survival\]\]"),
        ([MEAN, MEAN | {"name": "YOUNG"}], {}, "two questions are named"),
        ([MEAN | {"name": f"q{number}"} for number in range(9)], {}, "the limit is 8"),
        ([LINEAR | {"terms": [f"age > {number}" for number in range(48)]}], {}, "more than 48 terms"),
        ([LINEAR | {"terms": [f"{number}" + "+age" * 20 for number in range(40)]}], {}, "operations in all"),
        ([MEAN], {"rows": 50}, "raise rows"),
        ([MEAN], {"question_share": 1.0}, "question_share"),
        ([MEAN], {"follows": "0" * 64, "rounds": 1}, "spends all on its questions"),
        ([MEAN], {"follows": "trial"}, "follows"),
        ([], {"question_share": 0.5}, r"need \[\[questions\]\]"),
        ([MEAN], {"sampler": "product", "survival": []}, "answers none"),
    ],
)
def test_a_faulty_question_is_refused_by_name(questions, changes, message):
    with pytest.raises(StudyError, match=message):
        trial(*questions, **changes)


def test_only_a_study_with_questions_has_their_keys():
    assert b"question" not in trial().to_bytes()
    assert "questions" in trial(MEAN).new_keys
    assert Study.from_bytes(trial(*ALL).to_bytes()) == trial(*ALL)


def test_a_question_in_words_has_all_that_it_reads():
    study = trial(MEAN, COX | {"where": "age >=\n18"})
    assert [in_words(study, each) for each in study.questions] == [
        "The proportion of patients with [died], among patients with [age < 60].",
        "How the hazard of [died] over [months] changes with [stage == 'II'] and [stage == 'III'] "
        "(Cox regression), adjusted for [treated], among patients with [age >= 18].",
    ]


def test_a_follow_up_is_a_study_of_its_own_on_the_same_patients(tmp_path):
    study = trial(MEAN, where="age > 20", rounds=3, question_share=0.3, survival=[])
    (path := tmp_path / "more.toml").write_text(
        '[[survival]]\ntime = "months"\nevent = "died"\n'
        '[[questions]]\nname = "q"\nmodel = "cox"\noutcome = "died"\nterms = ["treated"]\n'
    )
    later = load_follow_up(study, path, name="more", epsilon=0.5)
    assert (later.follows, later.epsilon, later.delta) == (study.digest, 0.5, study.delta)
    assert (later.table_name, later.where, later.columns) == ("trial", study.where, study.columns)
    assert [each.name for each in later.questions] == ["q"]


@pytest.mark.parametrize(
    ("keys", "message"), [({}, "has no"), ({"questions": [MEAN], "where": "age > 90"}, "the key 'where'")]
)
def test_a_follow_up_holds_questions_and_changes_nothing_else(keys, message):
    with pytest.raises(StudyError, match=message):
        follow_up(trial(), keys, name="more", epsilon=0.5)


def test_answers_print_as_ratios_with_enough_digits(capsys):
    def answer(model, *figures, note=""):
        named = dict(zip(["estimate", "low", "high"], figures, strict=True))
        return Answer(question="q", term="x\x1b", model=model, standard_error=1.0, note=note, **named)

    print_answers(
        [
            answer("cox", 0.0, -0.693, 1e4),
            answer("mean", 171.64, 171.52, 171.76),
            answer("linear", None, None, None, note="Why."),
        ]
    )
    shown = " ".join(capsys.readouterr().out.split())
    assert "hazard ratio 1.00 0.50 to over 1,000,000" in shown
    assert "mean 171.64 171.52 to 171.76" in shown
    assert "x\\x1b coefficient none q: Why." in shown
