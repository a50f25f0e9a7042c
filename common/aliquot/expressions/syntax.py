"""Tokens to a tree.

Python's parser gives the operators their usual precedence. It never sees the author's text: each name,
number and text reaches it as a placeholder, so it has no literal to convert and no Unicode to normalise.
"""

import ast
import bisect
import itertools
import threading
from dataclasses import dataclass

from aliquot.expressions.tokens import MAX_QUOTED, ExpressionError, Token, excerpt

MAX_DEPTH = 60

_SIGNS: dict[type[ast.AST], str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%"},
    **{ast.Pow: "**", ast.USub: "-", ast.UAdd: "+", ast.Not: "not", ast.And: "and", ast.Or: "or"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
    **{ast.In: "in", ast.NotIn: "not in"},
}
# Some releases of Python 3.11 share the parser's depth counter between threads.
_PARSER = threading.Lock()


@dataclass(frozen=True)
class Node:
    written: str
    """For messages."""


@dataclass(frozen=True)
class Name(Node):
    name: str


@dataclass(frozen=True)
class Constant(Node):
    value: float | str | bool | None


@dataclass(frozen=True)
class Items(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True)
class Call(Node):
    """Of a function or an operator."""

    function: str
    arguments: tuple[Node, ...]


def parse(tokens: list[Token]) -> Node:
    _check_neighbours(tokens)
    return _Parser(tokens).parse()


def _check_neighbours(tokens: list[Token]) -> None:
    """Explain the usual reasons for two values with no operator between them."""
    for first, second in itertools.pairwise(tokens):
        if second.role == "sign" or (first.role == "sign" and first.value not in (")", "]")):
            continue
        words = {token.written.strip().lower() for token in (first, second)}
        advice = "add an operator, or put a name that has spaces in backticks, as in `Resting BP`"
        if word := words & {"and", "or", "not", "in", "if", "else"}:
            advice = f"write {min(word)} in lower case"
        if "is" in words:
            advice = "write == to compare, or missing(x) to test for a gap"
        raise ExpressionError(f"cannot read {excerpt((first.written + second.written).strip())}; {advice}")


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self._tokens = tokens
        self._words = [token.value if token.role == "sign" else "_" for token in tokens]
        self._starts = list(itertools.accumulate((len(word) + 1 for word in self._words[:-1]), initial=0))

    def parse(self) -> Node:
        try:
            with _PARSER:
                tree = ast.parse(" ".join(self._words), mode="eval")
        except SyntaxError as error:
            raise ExpressionError(self._explain(error)) from None
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        return self._convert(tree.body, 1)

    def _explain(self, error: SyntaxError) -> str:
        if self._words.count("if") != self._words.count("else"):
            return "has an if or an else without the other; write x if condition else y"
        if self._words[-1] not in ("_", ")", "]", "True", "False", "None"):
            return f"ends with {self._words[-1]}; add what follows it, or remove it"
        rest = self._written(max(0, (error.offset or 1) - 1), self._starts[-1])
        return f"cannot be read from {rest} on; look there for a missing value or an extra sign"

    def _place(self, offset: int) -> int:
        return bisect.bisect_right(self._starts, offset) - 1

    def _written(self, first: int, last: int) -> str:
        tokens = self._tokens[self._place(first) : self._place(last) + 1]
        return excerpt("".join(token.written for token in tokens[: MAX_QUOTED + 1]).strip())

    def _convert(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise _too_deep()
        written = self._written(node.col_offset, (node.end_col_offset or 1) - 1)
        token = self._tokens[self._place(node.col_offset)]

        def below(*parts: ast.expr) -> tuple[Node, ...]:
            return tuple(self._convert(part, depth + 1) for part in parts)

        match node:
            case ast.Name() if token.role == "name":
                return Name(written, token.value)
            case ast.Name():
                return Constant(written, float(token.value) if token.role == "number" else token.value)
            case ast.Constant(value=bool() | None as value):
                return Constant(written, value)
            case ast.Tuple(elts=items) | ast.List(elts=items):
                return Items(written, below(*items))
            case ast.UnaryOp(op=sign, operand=operand):
                match below(operand), sign:
                    case (Constant(value=float(number)),), ast.USub():
                        return Constant(written, -number)
                    case operands, _:
                        return Call(written, _SIGNS[type(sign)], operands)
            case ast.BinOp(op=operator, left=left, right=right):
                return Call(written, _SIGNS[type(operator)], below(left, right))
            case ast.BoolOp(op=connective, values=values):
                return Call(written, _SIGNS[type(connective)], below(*values))
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return Call(written, "if", below(body, test, otherwise))
            case ast.Compare(left=left, ops=signs, comparators=others):
                pairs = zip(signs, itertools.pairwise(below(left, *others)), strict=True)
                links = tuple(Call(written, _SIGNS[type(sign)], pair) for sign, pair in pairs)
                return links[0] if len(links) == 1 else Call(written, "and", links)
            case ast.Call(func=ast.Name(), args=arguments, keywords=[]) if token.role == "name":
                # As written, so that a name in backticks is never taken for an operator.
                return Call(written, token.written.strip(), below(*arguments))
        raise ExpressionError(f"cannot read {written}; use only columns, values, operators and functions")


def _too_deep() -> ExpressionError:
    return ExpressionError(f"nests more than {MAX_DEPTH} operations in each other; simplify it")
