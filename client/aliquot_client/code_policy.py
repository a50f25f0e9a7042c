"""Which codes a study may use. It is judged by how they are written, so no answer rests on a vocabulary.

One record goes by many codes: a concept id, a code in each of several systems, any prefix of those, and any
ancestor. So whatever cannot be told apart from a denied code is refused too.
"""

from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator

from aliquot.cohorts.checking import used_sets
from aliquot.cohorts.codes import Code, CodeIndex, fix_for_misspelt, is_icd
from aliquot.column import Name
from aliquot.errors import AliquotError
from aliquot.study import Study

_WITH_DESCENDANTS = "+"
_LISTED, _AS_ANCESTOR = 1, 2


def _parse(entry: str) -> Code:
    return Code.parse(entry.removesuffix(_WITH_DESCENDANTS), whole_system=True)


def _allowed(entry: str) -> str:
    try:
        _parse(entry)
    except ValueError:
        raise ValueError("takes codes such as SNOMED:74474003, ICD10CM:K92* or LOINC:*") from None
    return entry


def _denied(entry: str) -> str:
    if entry.endswith(_WITH_DESCENDANTS):
        raise ValueError("needs each descendant listed, so takes codes without a +")
    return _allowed(entry)


AllowedCode = Annotated[Name, AfterValidator(_allowed)]
DeniedCode = Annotated[Name, AfterValidator(_denied)]


def refuse_idle_denial(entry: str) -> None:
    """An entry that no record can match would look like a protection and be none.

    This is for what a steward types. A stored policy must go on loading.
    """
    try:
        code = _parse(entry)
    except ValueError:
        return  # The policy's own validation says why.
    if fix := fix_for_misspelt(code):
        raise AliquotError(f"--deny-codes {entry!r} would deny nothing. {fix} Nothing was changed.")


def objection(study: Study, allowed: Sequence[str] | None, denied: Sequence[str] | None) -> str | None:
    """Exclusions are judged like other codes, since what a set loses by one shows who has it."""
    if allowed is None and denied is None:
        return None
    allows = CodeIndex(
        (_parse(entry), _LISTED | _AS_ANCESTOR * entry.endswith(_WITH_DESCENDANTS)) for entry in allowed or ()
    )
    # An ICD code's descendants are the codes that start with it.
    denials = [
        code._replace(is_prefix=code.is_prefix or is_icd(code.system)) for code in map(_parse, denied or ())
    ]
    denies = CodeIndex((code, _LISTED) for code in denials)
    prefixes_of_denied = {
        (code.system, code.code[:end]) for code in denials for end in range(len(code.code) + 1)
    }
    for code_set in used_sets(study).values():
        ancestors = code_set.ancestors
        for text in (*code_set.codes, *code_set.exclude):
            code, is_ancestor = Code.parse(text), text in ancestors
            if denies.covering(code) or (code.is_prefix and code[:2] in prefixes_of_denied):
                return f"The policy denies a code that {text} matches."
            if denied is not None and is_ancestor:
                return f"The descendants of {text} could include a code that the policy denies."
            if allowed is None and code.system not in denies.systems:
                return (
                    f"The policy denies codes, but none of the system of {text}, which could be another name "
                    "for one of them. Allow the system, or deny its codes for the same records."
                )
            if allowed is not None and not allows.covering(code) & (_AS_ANCESTOR if is_ancestor else _LISTED):
                return f"The policy does not allow {text}{' with its descendants' * is_ancestor}."
    return None
