"""The expressions of studies and mappings. They are data, and never run as code. See docs/expressions.md.

tokens.py        text to tokens: the limits, and all that Python's parser must not see
syntax.py        tokens to a tree, through `ast` and a list of what is allowed
kinds.py         the kinds of value, and how arrays hold them
operations.py    each operator and function: its kinds, and what it does to arrays
checking.py      a tree to a term, or an error that names the fix
terms.py         a checked term, and its evaluation
expression.py    `Expression`, which is all that callers need
"""

from aliquot.expressions.expression import Expression
from aliquot.expressions.kinds import Kind, Texts, Type
from aliquot.expressions.tokens import ExpressionError, quote_name, quote_text

__all__ = ["Expression", "ExpressionError", "Kind", "Texts", "Type", "quote_name", "quote_text"]
