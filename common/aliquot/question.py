"""What a study asks of the real rows, and the answer that it gets. See docs/questions.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from aliquot.column import Name, Number, Prose
from aliquot.errors import AliquotError, StudyError
from aliquot.expressions import Expression, ExpressionError, Type, quote_name, quote_text
from aliquot.frozen import Frozen
from aliquot.toml_file import read_toml

if TYPE_CHECKING:
    from aliquot.study import Study

__all__ = ["Answer", "AnswerForecast", "Question", "follow_up", "in_words", "load_follow_up"]

# Together they bound what a row costs a site, and the size of a round's hints.
MAX_QUESTIONS = 8
MAX_TERMS = 48
MAX_OPERATIONS = 600
# A site's answer needs this many rows to carry it.
LEAST_ROWS = 1_000
DEFAULT_SHARE = 0.55
MEAN_TERM = "mean"
RATIO_NAMES = {"logistic": "odds ratio", "cox": "hazard ratio"}

Model = Literal["mean", "linear", "logistic", "cox"]
_Text = Annotated[str, Field(strict=True)]
_Texts = Annotated[tuple[_Text, ...], Field(max_length=MAX_TERMS)]


class Question(Frozen):
    """A model whose estimates a study aims a part of its budget at.

    Attributes:
        name: What its answers are listed under.
        description: Why it is asked.
        model: "mean", "linear", "logistic" or "cox".
        outcome: An expression; for "cox", the event of a survival pair.
        terms: The expressions whose coefficients are wanted. A bare category stands for its levels against
            the first.
        adjust: The model's other terms.
        where: Only rows for which this is true count.
        weight: Its claim on the budget beside the other questions. By default 1, or 0.5 for a subgroup or an
            interaction.
    """

    name: Name
    description: Prose = ""
    model: Model
    outcome: _Text
    terms: _Texts = ()
    adjust: _Texts = ()
    where: _Text | None = None
    weight: Annotated[Number, Field(ge=0.01, le=100)] | None = None

    @model_validator(mode="after")
    def _terms_fit_model(self) -> Self:
        if self.model == "mean" and (self.terms or self.adjust):
            raise ValueError('a mean has no terms and no adjust; remove them, or set model = "linear"')
        if self.model != "mean" and not self.terms:
            raise ValueError(
                f'a {self.model} model needs the terms to estimate, such as terms = ["age / 10"]'
            )
        return self


@dataclass(frozen=True, kw_only=True)
class Answer:
    """One estimate, on its model's scale: a log odds ratio for "logistic", a log hazard ratio for "cox".

    The four figures are None where there is no answer, and `note` then says why.

    Attributes:
        question: The question's name.
        term: The expression as written, a category's level as `stage == 'T2'`, or "mean".
        estimate: The estimate.
        standard_error: For sampling the patients, the noise, and what the method may have missed.
        low: The lower end of the 95% interval.
        high: Its upper end.
        model: The question's model.
        sites: The sites whose patients it describes.
        rows_in: The rows that those sites stated, in or out of the question's subgroup.
        note: A sentence that should be shown beside it, if any.
    """

    question: str
    term: str
    estimate: float | None
    standard_error: float | None
    low: float | None
    high: float | None
    model: Model
    sites: int = 0
    rows_in: int = 0
    note: str = ""

    @property
    def ratio_name(self) -> str | None:
        """What e to the power of the estimate is called, where that is how it is reported."""
        return RATIO_NAMES.get(self.model)


@dataclass(frozen=True, kw_only=True)
class AnswerForecast:
    """How precise an answer would be, from public numbers and stated assumptions.

    Attributes:
        question: The question's name.
        term: As in `Answer`.
        model: The question's model.
        standard_error: On the model's scale.
        detectable: The smallest effect that a two-sided test at 5% finds four times in five.
        width: The interval's width beside that of the real rows.
        unit: What `standard_error` and `detectable` are measured in.
        assumptions: What was taken for the things that only the real rows can tell.
    """

    question: str
    term: str
    model: Model
    standard_error: float
    detectable: float
    width: float
    unit: str
    assumptions: str


@dataclass(frozen=True)
class Guesses:
    """The shares of patients with a yes/no outcome or event, with a yes/no term, and in a subgroup."""

    outcome: float = 0.2
    term: float = 0.5
    group: float = 0.3

    def __post_init__(self) -> None:
        if not all(0 < share < 1 for share in (self.outcome, self.term, self.group)):
            raise AliquotError("A share of patients must lie between 0 and 1, as in 0.07 for 7%.")


USUAL_GUESSES = Guesses()


@dataclass(frozen=True, eq=False)
class Formula:
    """A question's expressions, checked against a study's columns, with each bare category spelled out."""

    question: Question
    outcome: Expression
    terms: Sequence[Expression]
    adjust: Sequence[Expression]
    where: Expression | None
    time: Expression | None

    @classmethod
    def of(cls, study: "Study", question: Question) -> "Formula":
        """Raises ValueError, worded to follow the question's name."""

        def checked(key: str, text: str, wanted: Type | None) -> Expression:
            try:
                expression = study.expression(text, wanted)
            except ExpressionError as error:
                raise ValueError(f"{key}: {error}") from None
            if not expression.names:
                raise ValueError(f"{key}: {expression.shown} uses no column; name one, or remove it")
            return expression

        def spelled_out(key: str, text: str) -> list[Expression]:
            term = checked(key, text, None)
            name = term.names[0]
            if term.levels is None or term.shown not in (quote_name(name), f"`{name}`"):
                return [checked(key, text, "number")]
            if not 2 <= len(term.levels) <= MAX_TERMS:
                raise ValueError(f"{key}: {term.shown} needs from 2 to {MAX_TERMS} levels; name single ones")
            return [
                checked(key, f"{term.shown} == {quote_text(level)}", "number") for level in term.levels[1:]
            ]

        binary = question.model in ("logistic", "cox")
        outcome = checked("outcome", question.outcome, "boolean" if binary else "number")
        terms, adjust = (
            [term for text in texts for term in spelled_out(key, text)]
            for key, texts in (("terms", question.terms), ("adjust", question.adjust))
        )
        seen = {"".join(outcome.shown.split())}
        for term in (*terms, *adjust):
            if (key := "".join(term.shown.split())) in seen:
                raise ValueError(f"{term.shown} is in the model twice; keep it once")
            seen.add(key)
        where = None if question.where is None else checked("where", question.where, "boolean")
        time = checked("outcome", _time_of(study, outcome), None) if question.model == "cox" else None
        return cls(question, outcome, terms, adjust, where, time)

    @property
    def expressions(self) -> list[Expression]:
        return [self.outcome, *self.terms, *self.adjust, *filter(None, [self.where, self.time])]

    @property
    def term_names(self) -> list[str]:
        return [term.text for term in self.terms] or [MEAN_TERM]

    def is_interaction(self, term: Expression) -> bool:
        """Whether it joins columns that are all in the model's other terms too."""
        others = {name for other in (*self.terms, *self.adjust) if other is not term for name in other.names}
        return len(term.names) > 1 and others.issuperset(term.names)

    @property
    def weight(self) -> float:
        secondary = self.where is not None or any(map(self.is_interaction, self.terms))
        return self.question.weight or (0.5 if secondary else 1.0)


def _time_of(study: "Study", event: Expression) -> str:
    name = event.names[0]
    if event.shown in (quote_name(name), f"`{name}`"):
        for pair in study.survival:
            if pair.event == name:
                return quote_name(pair.time)
    raise ValueError(
        f"outcome: a cox model takes the event of a survival pair, and {event.shown} is not one; "
        "name its time and event under [[survival]]"
    )


def formulas_of(study: "Study") -> list[Formula]:
    return [Formula.of(study, question) for question in study.questions]


def check_questions(study: "Study") -> None:
    """Raise ValueError unless the study's keys for questions fit each other and its columns."""
    if not study.questions:
        if study.follows is not None or study.question_share is not None:
            raise ValueError("follows and question_share need [[questions]]; add one, or remove the key")
        return
    if study.sampler != "table":
        raise ValueError(f'questions: the {study.sampler} sampler answers none; set sampler = "table"')
    if study.follows is not None and (study.question_share is not None or study.rounds is not None):
        raise ValueError("a follow-up spends all on its questions; remove question_share and rounds")
    if study.row_cap < LEAST_ROWS:
        raise ValueError(f"questions need {LEAST_ROWS:,} rows from a site; raise rows to that, or remove it")
    names: set[str] = set()
    terms = operations = 0
    for question in study.questions:
        if question.name.casefold() in names:
            raise ValueError(f"two questions are named {question.name!r} (letter case aside); rename one")
        names.add(question.name.casefold())
        try:
            formula = Formula.of(study, question)
        except ValueError as error:
            raise ValueError(f"question {question.name!r}: {error}") from None
        terms += len(formula.terms) + len(formula.adjust)
        operations += sum(expression.operations for expression in formula.expressions)
        if terms > MAX_TERMS:
            raise ValueError(
                f"its questions have more than {MAX_TERMS} terms in all, counting adjusting terms and a "
                "category's levels; remove some"
            )
        if operations > MAX_OPERATIONS:
            raise ValueError(
                f"its questions have more than {MAX_OPERATIONS} operations in all; simplify them"
            )


def question_operations(study: "Study") -> int:
    """About what a row costs a site in a question round, in the operations of an expression."""
    formulas = formulas_of(study)
    figures = sum(2 * len(each.terms) + len(each.adjust) + 4 for each in formulas)
    read = sum(expression.operations + 1 for each in formulas for expression in each.expressions)
    # A step of the products of figures is some twenty times cheaper than an expression's slowest.
    return read + 5 * figures + figures**2 // 20 + len(study.columns) * bool(formulas)


def question_share(study: "Study") -> float:
    """The part of the study's μ² that goes to its questions."""
    if study.follows is not None:
        return 1.0
    return (study.question_share or DEFAULT_SHARE) if study.questions else 0.0


def in_words(study: "Study", question: Question) -> str:
    """One sentence that tells a steward all that `question` of `study` asks. It is safe to print."""
    formula = Formula.of(study, question)
    outcome, terms = formula.outcome.shown, _listed(formula.terms)
    match question.model:
        case "mean" if formula.outcome.kind == "boolean":
            asked = f"The proportion of patients with [{outcome}]"
        case "mean":
            asked = f"The mean of [{outcome}]"
        case "linear":
            asked = f"How the mean of [{outcome}] changes with {terms} (linear regression)"
        case "logistic":
            asked = f"How the odds of [{outcome}] change with {terms} (logistic regression)"
        case "cox":
            time = formula.time.shown if formula.time else ""
            asked = f"How the hazard of [{outcome}] over [{time}] changes with {terms} (Cox regression)"
    adjusted = f", adjusted for {_listed(formula.adjust)}" if formula.adjust else ""
    among = f"patients with [{formula.where.shown}]" if formula.where else "all the study's patients"
    return f"{asked}{adjusted}, among {among}."


def _listed(expressions: Sequence[Expression]) -> str:
    shown = [f"[{expression.shown}]" for expression in expressions]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def follow_up(
    study: "Study",
    keys: Mapping[str, Any],
    *,
    name: str,
    epsilon: float,
    delta: float | None = None,
    origin: str = "The follow-up",
) -> "Study":
    """A study of its own that spends `epsilon` and `delta` on questions about the release of `study`.

    It is called `name`, and has the table, cohort and columns of `study`, and by default its delta. `keys`
    holds `questions`, and may hold a `description` and further `survival` pairs. A StudyError calls it
    `origin`.
    """
    if study.follows is not None:
        raise StudyError(f"{study.name} is itself a follow-up. Ask the study that it follows.")
    if extra := sorted(keys.keys() - {"questions", "description", "survival"}):
        raise StudyError(
            f"{origin} has the key {extra[0][:40]!a}. It may hold only [[questions]], [[survival]] and a "
            "description; the rest comes from the study."
        )
    if not keys.get("questions"):
        raise StudyError(f"{origin} has no [[questions]]. Add one.")
    fields = study.model_dump(
        exclude_defaults=True, exclude={"description", "rows", "rounds", "question_share"}
    )
    fields |= {"name": name, "table": study.table_name, "follows": study.digest}
    fields |= {"epsilon": epsilon, "delta": study.delta if delta is None else delta, **keys}
    if isinstance(added := keys.get("survival"), list):
        declared = list(study.model_dump().get("survival", ()))
        fields["survival"] = declared + [pair for pair in added if pair not in declared]
    return study.from_dict(fields, origin)


def load_follow_up(
    study: "Study", path: str | PathLike[str], *, name: str, epsilon: float, delta: float | None = None
) -> "Study":
    """`follow_up` of `study`, with its `name`, `epsilon` and `delta`, from the TOML file at `path`."""
    keys = read_toml(path, "file of questions", StudyError)
    return follow_up(study, keys, name=name, epsilon=epsilon, delta=delta, origin=f"The file {path}")
