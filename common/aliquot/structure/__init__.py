"""What a study says of how its columns are tied: rules, survival, equals, only_if and after.

ties.py      `Structure`: those keys checked, and evaluated on rows
search.py    the search for one row that keeps to them all
words.py     the same in sentences, and the warning about dates that nothing ties

docs/structure.md describes the keys.
"""

import hashlib
from functools import lru_cache

from aliquot.structure.search import legal_row
from aliquot.structure.ties import Check, Structure, Values
from aliquot.structure.words import in_words, loose_dates
from aliquot.study import Column, Survival

__all__ = ["Check", "Structure", "Values", "in_words", "legal_row", "loose_dates", "structure_of"]

# The search can take seconds, and a site loads each of its open studies again and again.
_MAX_REMEMBERED = 4096
_satisfiable: set[bytes] = set()


@lru_cache(maxsize=32)
def structure_of(
    columns: tuple[Column, ...], rules: tuple[str, ...], survival: tuple[Survival, ...]
) -> Structure:
    """Raises ValueError, in words for the study's author."""
    structure = Structure(columns, rules, survival)
    keys = hashlib.sha256(repr((columns, rules, survival)).encode()).digest()
    if structure.checks and keys not in _satisfiable:
        legal_row(structure)
        if len(_satisfiable) >= _MAX_REMEMBERED:
            _satisfiable.clear()
        _satisfiable.add(keys)
    return structure
