"""Stock dpmm MST on a table of cells. `benchmarks.peers` runs this in dpmm's own environment."""

import json
import sys
from pathlib import Path


def main(job_path: str, out_path: str) -> None:
    import pandas as pd
    from dpmm.pipelines import MSTPipeline  # type: ignore[import-not-found]

    job = json.loads(Path(job_path).read_text())
    table = pd.DataFrame(job["cells"])
    pipeline = MSTPipeline(epsilon=job["epsilon"], delta=job["delta"], disable_processing=True)
    pipeline.fit(table, domain=job["domain"])
    pipeline.generate(n_records=len(table)).to_csv(out_path, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
