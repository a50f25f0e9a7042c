"""An expression that has been checked, and can be evaluated on arrays."""

import functools
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from aliquot.expressions.checking import Checker, describe
from aliquot.expressions.kinds import IN_WORDS, Floats, Kind, Read, Texts, Type, Values
from aliquot.expressions.syntax import parse
from aliquot.expressions.terms import Term
from aliquot.expressions.tokens import ExpressionError, excerpt, printable, quote_text, tokenise


class Expression:
    """A function of one row. Building it may raise ExpressionError; evaluating it never raises or warns.

    Args:
        text: The expression as written.
        types: The type of each column, in a row's order. None for a file, whose columns are read as their
            use demands.
        wanted: The type that the result must have, if any.

    Attributes:
        shown: The text on one line, with nothing invisible in it.
        kind: The result's kind.
        levels: For text, the levels that the result's codes stand for. None if they depend on a file.
        names: The columns that it uses.
        reads: Each column that it uses, with each kind as which it reads that column.
        operations: The cost of a row.
    """

    def __init__(self, text: str, types: Mapping[str, Type] | None, wanted: Type | None = None) -> None:
        tokens = tokenise(text)
        checker = Checker(types)
        self._types = types or {}
        self._term = checker.check(parse(tokens))
        self.text = text
        self.shown = printable("".join(token.written for token in tokens).strip())
        self.kind = _result_kind(self._term, wanted)
        self.levels = (
            (wanted if isinstance(wanted, tuple) else self._term.levels) if self.kind == "text" else None
        )
        self.reads = tuple(dict.fromkeys(self._term.reads([self.kind])))
        self.names = tuple(dict.fromkeys(name for name, _ in self.reads))
        self.operations = checker.operations

    def __repr__(self) -> str:
        return f"Expression({self.shown!r})"

    def evaluate(self, codes: Mapping[str, ArrayLike]) -> Floats:
        """The result's codes, from the `codes` of the study columns in `names`.

        The arrays are broadcast together, so the axes of `np.ix_` give the result on a grid.
        """

        def read(name: str, kind: Kind) -> Values:
            type = self._types[name]
            if isinstance(type, tuple):
                return Texts.of_codes(type, codes[name])
            return np.asarray(codes[name], dtype=np.float64)

        result = self._run(read)
        if isinstance(result, Texts):
            numbers = {level: float(code) for code, level in enumerate(self.levels or ())}
            return result.apply(lambda text: numbers.get(text, np.nan))
        return result

    def evaluate_rows(self, rows: Floats) -> Floats:
        """The result's code for each of the `rows`, whose columns are those of `types`."""
        return np.broadcast_to(self.evaluate(dict(zip(self._types, rows.T, strict=True))), len(rows)).copy()

    def evaluate_cells(self, read: Read, count: int) -> Values:
        """The result for each of `count` rows of a file. `read` is called once for each pair in `reads`."""
        result = self._run(functools.cache(read))
        if isinstance(result, Texts):
            return Texts(result.values, np.broadcast_to(result.places, count).copy())
        return np.broadcast_to(result, count).copy()

    def _run(self, read: Read) -> Values:
        with np.errstate(all="ignore"):
            result = self._term.evaluate([self.kind], read)[self.kind]
            # Adding zero turns -0.0 into 0.0.
            return result if isinstance(result, Texts) else np.asarray(result + 0.0)


def _result_kind(term: Term, wanted: Type | None) -> Kind:
    if wanted is None:
        return "text" if "text" in term.kinds else term.kinds[0]
    kind = term.taken_as("text" if isinstance(wanted, tuple) else wanted)
    if kind is None:
        needed = "a level in quotes" if isinstance(wanted, tuple) else IN_WORDS[wanted]
        advice = "compare it with something, as in age >= 18" if wanted == "boolean" else "rewrite it"
        raise ExpressionError(f"must give {needed}, but {term.written} is {describe(term)}; {advice}")
    if isinstance(wanted, tuple) and (extra := [level for level in term.levels or () if level not in wanted]):
        raise ExpressionError(
            f"can give {excerpt(quote_text(extra[0]))}, which is not a level; add the level"
        )
    return kind
