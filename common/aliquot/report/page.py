"""A comparison as one self-contained HTML page."""

import base64
import hashlib
from pathlib import Path

from markupsafe import Markup

from aliquot.files import write_private
from aliquot.report.comparison import Comparison
from aliquot.report.rendering import environment, stylesheet


def write_report(comparison: Comparison, path: Path, real_name: str, synthetic_name: str) -> None:
    """Readable by its owner alone, since it describes real patients."""
    style = stylesheet()
    page = environment().get_template("report.html")
    content = page.render(
        comparison=comparison,
        real_name=real_name,
        synthetic_name=synthetic_name,
        style=Markup(style),
        style_digest=base64.b64encode(hashlib.sha256(style.encode()).digest()).decode(),
    )
    write_private(path, content.encode(errors="replace"))
