"""Flags for a site whose synthetic rows sit far from the others', as with wrong units or swapped codes."""

import datetime as dt
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from aliquot.column import EPOCH, levels_of
from aliquot.rows import Floats
from aliquot.study import Column, Study
from aliquot.wire.v1 import curator_pb2

_FEWEST_ROWS = 30
# Hospitals differ, so only gross differences are flagged.
_FAR_IN_SPREADS = 1.0
_FAR_IN_SHARE = 0.6
_PILE_SHARE = 0.25
_MAX_FLAGS = 200


def summarise(study: Study, values: Floats) -> str | None:
    """For each column, the missing share and then its levels' shares.

    A number has its 10th, 50th and 90th centiles instead, and the shares at its two bounds.
    """
    if len(values) < _FEWEST_ROWS:
        return None
    summary = []
    for column, cells in zip(study.columns, values.T, strict=True):
        present = cells[~np.isnan(cells)]
        if len(present) < _FEWEST_ROWS:
            shape = []
        elif levels_of(column):
            counts = np.bincount(present.astype(np.int64), minlength=int(column.upper) + 1)
            shape = np.round(counts / len(present), 5).tolist()
        else:
            shape = np.quantile(present, [0.1, 0.5, 0.9], method="nearest").tolist()
            shape += [round(float(np.mean(present == bound)), 3) for bound in (column.lower, column.upper)]
        summary.append([round(1 - len(present) / len(cells), 5), *shape])
    return json.dumps(summary)


def flag_sites(study: Study, summaries: Mapping[str, str]) -> list[curator_pb2.Flag]:
    """From one summary for each site."""
    return flag_rounds(study, {site: {1: summary} for site, summary in summaries.items()})


def flag_rounds(study: Study, summaries: Mapping[str, Mapping[int, str]]) -> list[curator_pb2.Flag]:
    """Each of a site's rounds against the other sites' latest, which have the most budget and any mending.

    A site that is alone is compared with its own latest round.
    """
    parsed = {
        site: {number: json.loads(own[number]) for number in sorted(own)}
        for site, own in sorted(summaries.items())
    }
    flags = []
    for index, column in enumerate(study.columns):
        compare = _compare_levels if levels_of(column) else _compare_centiles
        for part, comparison in ((slice(1), _compare_missing), (slice(1, None), compare)):
            figures: dict[str, dict[int, Floats]] = defaultdict(dict)
            for site, own in parsed.items():
                for number, summary in own.items():
                    if found := summary[index][part]:
                        figures[site][number] = np.array(found)
            for site, numbers, finding in _far_sites(figures, partial(comparison, column)):
                if list(parsed[site]) != [1]:
                    finding = f"in {rounds_in_words(numbers)}, {finding}"
                flags.append(curator_pb2.Flag(site=site, column=column.name, finding=finding, rounds=numbers))
    return flags[:_MAX_FLAGS]


def _far_sites(
    figures: Mapping[str, Mapping[int, Floats]], compare: Callable[[Floats, Floats], str | None]
) -> Iterator[tuple[str, list[int], str]]:
    """Each with its far rounds, and the finding on the last of them."""
    latest = np.array([own[max(own)] for own in figures.values()])
    for place, (site, own) in enumerate(figures.items()):
        others = np.delete(latest, place, axis=0) if len(latest) > 1 else latest
        usual = np.median(others, axis=0)
        findings = {
            number: finding
            for number, figure in own.items()
            # The median of two is their mean, so one odd site would make both of the others look odd.
            if (finding := compare(figure, usual))
            and (len(others) != 2 or all(compare(figure, other) for other in others))
        }
        if findings:
            finding = findings[max(findings)]
            if len(latest) == 1:
                finding = re.sub("at the other sites|elsewhere", f"in round {max(own)}", finding)
            yield site, list(findings), finding


def rounds_in_words(numbers: Sequence[int]) -> str:
    *earlier, last = map(str, numbers)
    return f"rounds {', '.join(earlier)} and {last}" if earlier else f"round {last}"


def _compare_missing(_: Column, own: Floats, others: Floats) -> str | None:
    if own[0] - others[0] < _FAR_IN_SHARE:
        return None
    return f"{own[0]:.0%} missing, against {others[0]:.0%} at the other sites; check its mapping"


def _compare_levels(column: Column, own: Floats, others: Floats) -> str | None:
    if np.abs(own - others).sum() / 2 < _FAR_IN_SHARE:
        return None
    level = int(np.argmax(own - others))
    name = levels_of(column)[level]
    return f"{own[level]:.0%} are {name!r}, against {others[level]:.0%} at the other sites; check its codes"


def _compare_centiles(column: Column, own: Floats, others: Floats) -> str | None:
    # A small site's rows are pulled to the middle, which hides its median but not a pile of clamped cells.
    for bound, share, usual in zip(("min", "max"), own[3:], others[3:], strict=True):
        if share >= _PILE_SHARE > 3 * usual:
            return f"{share:.0%} at the study's {bound}, against {usual:.0%} elsewhere; check its units"
    low, middle, high = others[:3]
    far = abs(own[1] - middle) > _FAR_IN_SPREADS * max(high - low, float(column.is_whole))
    # A unit that is too large leaves a positive measurement near zero, which is not many spreads away.
    shrunk = column.type != "date" and low > 0 and 0 <= own[1] < low / 2 and own[2] < middle
    if not (far or shrunk):
        return None

    def shown(code: float) -> str:
        return str(EPOCH + dt.timedelta(days=round(code))) if column.type == "date" else f"{code:.4g}"

    return f"median {shown(own[1])}, against {shown(middle)} at the other sites; check its units"
