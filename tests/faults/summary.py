"""What a campaign did: which faults really fired, and which invariants broke."""

from collections import Counter

from faults.scenario import CATALOGUE, Kind


def summarise(outcomes):
    fired = [pair for outcome in outcomes for pair in outcome.fired]
    planned = Counter(fault.kind for outcome in outcomes for fault in outcome.scenario.faults)
    places = {(fault.kind, fault.place) for fault, _ in fired}
    return {
        "runs": len(outcomes),
        "failed": sum(bool(outcome.violations) for outcome in outcomes),
        "set_ups": Counter(f"{each.scenario.store}, {each.scenario.sampler}" for each in outcomes),
        "features": Counter(name for each in outcomes for name in each.scenario.features),
        "faults": {
            kind: {
                "planned": planned[kind],
                "fired": sum(fault.kind == kind for fault, _ in fired),
                "places_hit": sum(each == kind for each, _ in places),
                "places": sum(each == kind for each, _ in CATALOGUE),
            }
            for kind in Kind
        },
        "full_disks": Counter(how for _, how in fired if how),
        "uploads": sum(outcome.uploads for outcome in outcomes),
        "unanswered_uploads": sum(outcome.unanswered_uploads for outcome in outcomes),
        "violations": [
            {"seed": outcome.scenario.seed, "invariant": invariant, "finding": finding}
            for outcome in outcomes
            for invariant, finding in outcome.violations
        ],
    }


def print_summary(summary):
    def listed(counts):
        return "; ".join(f"{name}: {count}" for name, count in sorted(counts.items())) or "none"

    print(f"\n{'Fault':<42}{'Planned':>8}{'Fired':>8}  Places hit")
    for kind, row in summary["faults"].items():
        print(f"{kind:<42}{row['planned']:>8}{row['fired']:>8}  {row['places_hit']} of {row['places']}")
    print(f"\nSet-ups     {listed(summary['set_ups'])}")
    print(f"Runs with   {listed(summary['features'])}")
    print(f"Full disks  {listed(summary['full_disks'])}")
    print(
        f"Uploads     {summary['uploads']} seen on the wire, {summary['unanswered_uploads']} never answered"
    )
    print(f"Time        {summary['cpu_seconds']:.0f} s of CPU, {summary['wall_seconds']:.0f} s in all\n")
    for each in summary["violations"]:
        print(f'Seed {each["seed"]} broke "{each["invariant"]}": {each["finding"]}')
    print(f"{summary['runs'] - summary['failed']} passed, {summary['failed']} failed")
