"""Lines to paste. A study's name enters them only as a slug, a plain file name or a quoted word."""

import json
import shlex
import textwrap

from aliquot.release.links import download_name, release_path
from aliquot.release.manifest import ARCHIVE, Manifest
from aliquot.study import Study

# Left to guess, R reads true and false, and dates, as text.
_R_CLASSES = {"boolean": "logical", "category": "factor", "date": "Date"}
_WIDTH = 110


def snippets_for(
    web_url: str, study: Study, manifest: Manifest, fingerprint: str, *, is_public: bool
) -> dict[str, str]:
    folder = web_url + release_path(manifest.study, manifest.version)
    csv, archive = (download_name(manifest.study, manifest.version, file) for file in ("pooled.csv", ARCHIVE))
    python = ["import pandas as pd", "", f"url = {json.dumps(f'{folder}/pooled.parquet')}"]
    r = [f"url <- {json.dumps(f'{folder}/pooled.csv')}"]
    curl = ["curl", "--fail", "-o", archive, shlex.quote(f"{folder}/{ARCHIVE}")]
    if is_public:
        python += ["data = pd.read_parquet(url)"]
        r += [f'download.file(url, "{csv}", mode = "wb")']
    else:
        python = [
            "import os",
            *python,
            'auth = {"Authorization": "Bearer " + os.environ["ALIQUOT_TOKEN"]}',
            "data = pd.read_parquet(url, storage_options=auth)",
        ]
        r += [
            'auth <- c(Authorization = paste("Bearer", Sys.getenv("ALIQUOT_TOKEN")))',
            f'download.file(url, "{csv}", mode = "wb", headers = auth)',
        ]
        curl += ['\\\n  -H "Authorization: Bearer $ALIQUOT_TOKEN"']
    classes = ", ".join(f'"{_R_CLASSES.get(column.type, "numeric")}"' for column in study.columns)
    r += [
        textwrap.fill(f"types <- c({classes})", _WIDTH, subsequent_indent="  "),
        f'data <- read.csv("{csv}", colClasses = types, na.strings = "", check.names = FALSE, '
        'encoding = "UTF-8")',
    ]
    command = ["aliquot", "download", "--version", str(manifest.version), "--out", csv, "--url", web_url]
    return {
        "pandas": "\n".join(python),
        "R": "\n".join(r),
        "curl, then verify": f"{' '.join(curl)}\naliquot verify {archive} \\\n  --fingerprint {fingerprint}",
        "aliquot": shlex.join([*command, *["--"] * manifest.study.startswith("-"), manifest.study]),
    }
