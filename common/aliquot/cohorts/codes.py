"""How a code is written: `SYSTEM:code`, `SYSTEM:prefix*` or `OMOP:id`."""

import re
from collections.abc import Iterable
from typing import NamedTuple, Self

OMOP = "omop"
_CONCEPT_ID = re.compile(r"-?[1-9][0-9]{0,18}")
_ALPHANUMERIC_SYSTEMS = ("icd9", "icd10", "snomed", "rxnorm", "cpt4", "hcpcs", "atc")
_MISSPELT_SYSTEM = re.compile(r"icd(?:9|10)?[-_ ]|snomed[-_ ]?ct$")
_PATTERN_OR_LIST = re.compile(r"[%?;]|\s\S+:")


def system_key(system: str) -> str:
    return system.strip().casefold()


def is_icd(system: str) -> bool:
    return system_key(system).startswith("icd")


def code_key(system: str, code: str) -> str:
    """Exports write ICD codes with and without the dot, and in either case. Other codes match exactly."""
    return code.strip().replace(".", "").upper() if is_icd(system) else code.strip()


class Code(NamedTuple):
    """A code or a prefix, in the one spelling by which it is matched."""

    system: str
    code: str
    is_prefix: bool = False

    @classmethod
    def parse(cls, text: str, *, whole_system: bool = False) -> Self:
        """Raises ValueError. `whole_system` admits `SYSTEM:*`."""
        system, _, code = text.partition(":")
        is_prefix = code.endswith("*")
        parsed = cls(system_key(system), code_key(system, code.removesuffix("*")), is_prefix)
        if is_prefix and not parsed.code and whole_system and parsed.system:
            return parsed
        if not (parsed.system and parsed.code) or "*" in parsed.system + parsed.code:
            raise ValueError(
                f'{text!r} is not a code; write it as "SNOMED:74474003", "ICD10CM:K92*" or "OMOP:192671"'
            )
        is_id = _CONCEPT_ID.fullmatch(parsed.code) and -(2**63) < int(parsed.code) < 2**63
        if parsed.system == OMOP and (is_prefix or not is_id):
            raise ValueError(f'{text!r} is not a concept id; give a whole number but 0, as in "OMOP:192671"')
        return parsed


class CodeIndex:
    """Codes and prefixes, each with some bits. A look-up takes no longer for there being many."""

    def __init__(self, entries: Iterable[tuple[Code, int]]) -> None:
        self.bits: dict[Code, int] = {}
        for code, bits in entries:
            self.bits[code] = self.bits.get(code, 0) | bits
        self.systems = {code.system for code in self.bits}
        self._prefixes = {
            (code.system, code.code): bits for code, bits in self.bits.items() if code.is_prefix
        }
        self._lengths = sorted({len(code.code) for code in self.bits if code.is_prefix})

    def find(self, system: str, code: str) -> int:
        """The bits of every entry that matches a record's code."""
        if (system := system_key(system)) not in self.systems:
            return 0
        return self.covering(Code(system, code_key(system, code)))

    def covering(self, code: Code) -> int:
        """The bits of every entry that matches all that `code` does."""
        found, (system, text, _) = self.bits.get(code, 0), code
        for length in self._lengths:
            if length > len(text):
                break
            found |= self._prefixes.get((system, text[:length]), 0)
        return found


def fix_for_misspelt(code: Code) -> str | None:
    """For a range, a pattern, a list or a misspelt system, which no record is likely to match."""
    system, text, _ = code
    if _MISSPELT_SYSTEM.match(system):
        return "Name the system as OMOP does, such as ICD10CM or SNOMED."
    if _PATTERN_OR_LIST.search(text) or (
        system.startswith(_ALPHANUMERIC_SYSTEMS) and text and not text.isalnum()
    ):
        return "List each code or prefix, with commas between them, as in ICD10CM:B20,ICD10CM:F1*."
    return None
