"""about.json: the curator's words on a release, and what made this version.

A released reader refuses a manifest with a new key, and a new key in the study would change its digest.
"""

import hashlib
import textwrap
import unicodedata
from collections.abc import Mapping
from typing import Self

from pydantic import ConfigDict

from aliquot.errors import AliquotError
from aliquot.frozen import Frozen
from aliquot.release.manifest import ABOUT, Manifest, ReleaseError
from aliquot.wire.v1 import release_pb2

__all__ = ["About", "ExcludedRound", "ReleaseNotes"]

MAX_LENGTHS = {"cohort": 2_000, "terms": 4_000, "contact": 300, "citation": 500, "note": 500}
MAX_ABOUT_BYTES = 256 << 10
LABELS = {"cohort": "Cohort", "terms": "Terms of use", "contact": "Contact", "citation": "Cite as"}
_PARAGRAPHS = ("cohort", "terms")
# Persian and Indic scripts need these two, although they print nothing.
_JOINERS = "\u200c\u200d"
_WIDTH = 100


def checked_text(key: str, text: str) -> str:
    """With its spaces tidied. Only the cohort and the terms keep their line breaks."""
    if (most := MAX_LENGTHS.get(key)) is None:
        raise AliquotError(f"A release has no text {key[:40]!r}. Choose from: {', '.join(MAX_LENGTHS)}.")
    # A browser sends each line break as two characters.
    if len(text) <= 2 * most:
        lines = text.splitlines() if key in _PARAGRAPHS else [text]
        text = "\n".join(" ".join(line.split()) for line in lines).strip()
    if len(text) > most:
        raise AliquotError(
            f"The limit for the {key} is {most:,} characters. Shorten the text, or give a link."
        )
    if unseen := [c for c in text if not _is_shown(c)]:
        raise AliquotError(f"The invisible character U+{ord(unseen[0]):04X} is in the {key}. Remove it.")
    return text


def _is_shown(character: str) -> bool:
    # One that this Python does not know yet may be a letter of a later Unicode.
    return character.isprintable() or character in f"\n{_JOINERS}" or unicodedata.category(character) == "Cn"


class About(Frozen):
    """What the curator says of a study's releases. A text is empty where the curator gave none.

    Attributes:
        cohort: Who the patients are, and how they were chosen.
        terms: What a reader may do with the rows.
        contact: Whom to ask.
        citation: How to cite the release.
    """

    # So that a later version can add keys.
    model_config = ConfigDict(extra="ignore")

    cohort: str = ""
    terms: str = ""
    contact: str = ""
    citation: str = ""

    @classmethod
    def checked(cls, **texts: str) -> Self:
        """From `texts` that a user or a peer gave. Raises AliquotError where one is too long or not text."""
        return cls.model_validate({key: checked_text(key, text) for key, text in texts.items()})

    def changed(self, texts: Mapping[str, str]) -> Self:
        """With `texts` in place of its own, checked."""
        return self.checked(**self.model_dump() | dict(texts))

    @classmethod
    def from_message(cls, message: release_pb2.About) -> Self:
        """From a peer's `message`, checked."""
        return cls.checked(**{key: getattr(message, key) for key in LABELS})

    def to_message(self) -> release_pb2.About:
        """For a peer."""
        return release_pb2.About(**self.model_dump(include=set(LABELS)))

    @classmethod
    def from_text(cls, text: str) -> Self:
        """From the `text` of `to_text`, or from an empty one."""
        return cls.model_validate_json(text or "{}")

    def to_text(self) -> str:
        """For a database."""
        return self.model_dump_json()


class ExcludedRound(Frozen):
    """A sample that the curator left out, of a site that has others in the release.

    Attributes:
        site: As in the receipts.
        round: Counted from 1.
        follow_up: The number of the follow-up that it answered, or 0 for the study itself.
    """

    model_config = ConfigDict(extra="ignore")

    site: str
    round: int
    follow_up: int = 0

    def in_words(self) -> str:
        """Without the site."""
        return f"round {self.round}" + f" of follow-up {self.follow_up}" * bool(self.follow_up)


class ReleaseNotes(About):
    """What one version says of itself, beside the texts of `About`. Its citation is never empty.

    Attributes:
        change: How it differs from the version before, in the coordinator's words.
        note: The curator's note on this version.
        excluded_rounds: The first 200. Their sites paid for them, so the guarantee counts them.
        warnings: Faults that the coordinator found in this version's pool.
    """

    change: str = ""
    note: str = ""
    excluded_rounds: tuple[ExcludedRound, ...] = ()
    warnings: tuple[str, ...] = ()

    def to_bytes(self) -> bytes:
        """The content of the file."""
        return self.model_dump_json(indent=2).encode() + b"\n"

    def in_words(self) -> str:
        """For a terminal or a text file. Indented, so that no text can pass for a line of Aliquot's own."""
        texts = {label: getattr(self, key) for key, label in LABELS.items()}
        texts |= {"This version": self.change, "The curator's note": self.note}
        left_out = (f"{each.site}, {each.in_words()}" for each in self.excluded_rounds)
        texts["Left out, although the sites paid for them"] = "; ".join(left_out)
        texts["Warning"] = "\n".join(self.warnings)
        return "\n".join(f"{label}:\n{_indented(text)}" for label, text in texts.items() if text)


def _indented(text: str) -> str:
    shown = "".join(c if _is_shown(c) else "?" for c in text)
    lines = (
        textwrap.fill(line, _WIDTH, break_long_words=False, break_on_hyphens=False)
        for line in shown.split("\n")
    )
    return textwrap.indent("\n".join(lines), "    ")


def open_about(manifest: Manifest, content: bytes) -> ReleaseNotes | None:
    """The file that the manifest lists. None for a release of an earlier Aliquot, which has none."""
    if ABOUT not in manifest.files:
        return None
    if hashlib.sha256(content).hexdigest() != manifest.files[ABOUT].sha256:
        raise ReleaseError(f"{ABOUT} is not the file that the coordinator signed. Download it again.")
    try:
        return ReleaseNotes.model_validate_json(content)
    except ValueError:
        raise ReleaseError(f"The release's {ABOUT} is malformed. Tell the curator.") from None
