"""analysis.json: the answers, and what the rows are worth for one column.

A released reader refuses a manifest with a new key, so these facts have a file that the manifest lists.
"""

import hashlib
import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from pydantic import ConfigDict

from aliquot.frozen import Frozen
from aliquot.question import Answer
from aliquot.release.manifest import ANALYSIS, Count, Manifest, ReleaseError

__all__ = ["Analysis", "ReleasedAnswer"]

MAX_ANALYSIS_BYTES = 3 << 20
FIRST_ALIQUOT = "0.1.0"


@dataclass(frozen=True, kw_only=True)
class ReleasedAnswer(Answer):
    """An answer in a release.

    Attributes:
        follow_up: The number of the follow-up that asked it; None for a question of the study itself.
    """

    follow_up: int | None = None

    @classmethod
    def of(cls, answer: Answer, follow_up: int | None = None) -> Self:
        """`answer`, as given to the study itself or to its `follow_up` of that number."""
        return replace(cls(**asdict(answer)), follow_up=follow_up)

    @property
    def asked_after_release(self) -> bool:
        """If so, the question may have been chosen by looking at rows drawn from the same patients."""
        return self.follow_up is not None


class Analysis(Frozen):
    """What a release says beyond its manifest.

    Attributes:
        marginal_effective_rows: What the pooled rows are worth for a figure of one column over all rows.
        answers: Those to the study's own questions, and then those to its follow-ups.
        pooled_by: The version of Aliquot that pooled the rows. A follow-up's answer does not pool them again.
    """

    # So that a later version can add keys.
    model_config = ConfigDict(extra="ignore")

    marginal_effective_rows: Count
    answers: tuple[ReleasedAnswer, ...] = ()
    pooled_by: str = FIRST_ALIQUOT

    def marginal_correction(self, manifest: Manifest) -> float:
        """What to multiply the standard error of one column's figure by, in the release of `manifest`."""
        return math.sqrt(manifest.rows / max(self.marginal_effective_rows, 1))

    def as_json(self) -> dict[str, Any]:
        """The keys that commands add to their `--json`."""
        answers = [asdict(each) | {"asked_after_release": each.asked_after_release} for each in self.answers]
        return {"marginal_effective_rows": self.marginal_effective_rows, "answers": answers}

    def to_bytes(self) -> bytes:
        """The content of the file."""
        return self.model_dump_json(indent=2).encode() + b"\n"


def open_analysis(manifest: Manifest, content: bytes) -> Analysis:
    """The file that the manifest lists. A release of Aliquot 0.1.0 has none, and one worth for all."""
    if ANALYSIS not in manifest.files:
        return Analysis(marginal_effective_rows=manifest.effective_rows)
    if hashlib.sha256(content).hexdigest() != manifest.files[ANALYSIS].sha256:
        raise ReleaseError(f"{ANALYSIS} is not the file that the coordinator signed. Download it again.")
    try:
        return Analysis.model_validate_json(content)
    except ValueError:
        raise ReleaseError(f"The release's {ANALYSIS} is malformed. Tell the curator.") from None
