"""Run studies on real processes under seeded faults, and check the invariants of docs/faults.md.

Example: python tests/run_faults.py --runs 200
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path


def parse_options(kinds, bugs):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=200, help="how many seeds (default: 200)")
    parser.add_argument("--first", type=int, default=0, help="the first of them (default: 0)")
    parser.add_argument("--seeds", type=int, nargs="+", metavar="SEED", help="these seeds instead")
    parser.add_argument("--lanes", type=int, default=4, help="runs side by side (default: 4)")
    parser.add_argument("--patience", type=float, default=120, help="seconds for a run's studies to end")
    parser.add_argument(
        "--only",
        nargs="*",
        default=kinds,
        choices=kinds,
        metavar="FAULT",
        help="leave out all faults but these:\n  " + "\n  ".join(kinds),
    )
    parser.add_argument(
        "--broken",
        nargs="+",
        default=(),
        choices=bugs,
        metavar="BUG",
        help="plant these bugs, to see the checker fail:\n  " + "\n  ".join(bugs),
    )
    parser.add_argument("--logs", type=Path, metavar="DIR", help="keep every run's log here")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    options = parser.parse_args()
    if options.runs < 1 or options.lanes < 1:
        parser.error("--runs and --lanes must be at least 1")
    return options


def main():
    if sys.platform != "linux":
        sys.exit("The fault runs need Linux.")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # These would point the runs at a real database or proxy.
    for name in [name for name in os.environ if name.startswith("ALIQUOT_")]:
        del os.environ[name]
    from faults import campaign, summary
    from faults.broken import BUGS
    from faults.scenario import Kind, scenario_of

    kinds = {kind.name.lower().replace("_", "-"): kind for kind in Kind}
    options, started = parse_options(list(kinds), list(BUGS)), time.monotonic()
    campaign.prepare()
    for bug in options.broken:
        BUGS[bug]()
    seeds, outcomes = options.seeds or range(options.first, options.first + options.runs), []
    scenarios = [scenario_of(seed).with_only({kinds[name] for name in options.only}) for seed in seeds]
    for outcome in campaign.run_all(scenarios, options.lanes, options.patience):
        outcomes.append(outcome)
        seed, log = outcome.scenario.seed, "\n".join(outcome.log) + "\n"
        verdict = "FAILED" if outcome.violations else "ok"
        faults = ", ".join(fault.kind for fault, _ in outcome.fired)
        print(f"[{len(outcomes)}/{len(seeds)}] seed {seed} {verdict}: {faults}", file=sys.stderr)
        if options.logs:
            options.logs.mkdir(parents=True, exist_ok=True)
            (options.logs / f"{seed}.log").write_text(log)
        elif outcome.violations:
            print(log, file=sys.stderr)
    found = summary.summarise(outcomes)
    found |= {"cpu_seconds": sum(os.times()[:4]), "wall_seconds": time.monotonic() - started}
    if options.json:
        print(json.dumps(found, indent=2))
    else:
        summary.print_summary(found)
    sys.exit(1 if found["failed"] else 0)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
