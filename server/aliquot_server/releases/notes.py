"""What a version says of itself in about.json."""

import datetime as dt
from collections.abc import Sequence

from aliquot.release.about import About, ReleaseNotes
from aliquot.release.links import release_path
from aliquot.study import Study
from aliquot_server.config import Config
from aliquot_server.store.contributions import StoredSample
from aliquot_server.store.database import Row

FIRST_VERSION = "The first version."
NEW_TEXTS = "The rows of the version before, with a new description, terms, contact or citation."


def notes_for(first: Row, change: str, warnings: Sequence[str] = ()) -> ReleaseNotes:
    """From the row of the study whose release it is."""
    texts = About.from_text(first.about).model_dump()
    return ReleaseNotes(**texts, change=change, note=first.next_note, warnings=tuple(warnings))


def pooled_again(samples: Sequence[StoredSample]) -> str:
    """It names no site, since a site may withhold its name."""
    taken = sum(not each.excluded and not each.considered for each in samples)
    dropped = sum(each.excluded and each.considered for each in samples)
    counts = [(dropped, "left out"), (taken, "taken in")]
    changes = [f"{count:,} sample{'s' * (count != 1)} {done}" for count, done in counts if count]
    return f"Pooled again, with {' and '.join(changes)}." if changes else "Pooled again."


def default_citation(study: Study, version: int, released_at: dt.datetime, config: Config) -> str:
    """It names no author, since the coordinator knows of none."""
    return (
        f"{study.name}, version {version} [synthetic data set]. Aliquot coordinator at {config.host}, "
        f"{released_at:%Y-%m-%d}. {config.public_web_url}{release_path(study.name, version)} "
        f"(study digest {study.digest})"
    )
