"""Which value labels may have been made from cells.

Stata's `encode`, SPSS's AUTORECODE, R's factors and pandas' categoricals all turn a column's distinct cells
into labels, names and rare diagnoses included. They sort them, and number them from 0 or 1.
"""

import re
from collections.abc import Mapping

from aliquot.tables.text_values import fold

MAX_UNSORTED_LABELS = 30
WITHHELD = (
    "its labels may have been made from patients' cells, so they are withheld; "
    "if they come from a codebook, draft again with --trust-metadata"
)

_IDENTIFYING = re.compile(
    r"(?:^|[\W_]|first|last|sur|full|family|patient|pat|subj|subject|record)(?:name|id)s?$"
    r"|(?:^|[\W_])(?:mrn|ssn|nhs|initials|address|street|postcode|zip|phone|email)(?:$|[\W_])"
    r"|^(?:who|patient|subject|person)$"
)
# Labels that are made of these words say nothing of any one patient.
_ORDINARY_WORDS = frozenset(
    """
    yes no true false not non never ever former ex current past previous none any some all other unknown
    missing female male woman man women men girl boy adult child alive dead died death deceased living
    censored event survived absent present negative positive normal abnormal low lower medium middle mid
    high higher mild moderate severe very poor fair good well excellent bad better worse same improved
    unchanged stable small large early late left right both bilateral active inactive control case placebo
    treatment treated untreated intervention drug standard usual care experimental sham arm group stage
    grade class type level dose baseline follow up before after pre post smoker nonsmoker smoking single
    married divorced widowed separated asian black white hispanic mixed rural urban elective emergency
    urgent inpatient outpatient medical surgical primary secondary tertiary complete partial agree disagree
    neutral strongly always often sometimes rarely daily weekly monthly employed unemployed retired
    underweight overweight obese young old i ii iii iv and or of to than less more over under
    """.split()  # noqa: SIM905 (a list would take a line for each word)
)


def may_be_cells(name: str, labels: Mapping[str, str]) -> bool:
    """`labels` are a variable's, by code. No row is looked at."""
    if _IDENTIFYING.search(fold(name)) or len(labels) > MAX_UNSORTED_LABELS:
        return True
    if all(map(_is_ordinary, labels.values())):
        return False
    for first in (0, 1):
        codes = [str(code) for code in range(first, first + len(labels))]
        if labels.keys() == set(codes):
            texts = [labels[code] for code in codes]
            return any(texts == sorted(texts, key=key) for key in (str, fold, _letters))
    return False


def _letters(text: str) -> str:
    """Most locales sort without regard to spaces and punctuation."""
    return re.sub(r"\W", "", fold(text))


def _is_ordinary(label: str) -> bool:
    words = re.findall(r"[^\W_]+", fold(label))
    return all(
        word in _ORDINARY_WORDS or len(word) == 1 or (len(word) == 2 and word.isdigit()) for word in words
    )
