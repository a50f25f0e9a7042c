"""The contributions by round, each with the budget and the cells that its rows are read back by."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from aliquot.samplers.base import Contribution
from aliquot.samplers.table import hints
from aliquot.samplers.table.budget import Budget, budget_of, public_binnings
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.design import Layout
from aliquot.samplers.table.parameters import VERSIONS
from aliquot.study import Study


@dataclass(frozen=True, eq=False)
class RoundEvidence:
    """The contributions that answer one round in the same cells, with the layout that it hinted, if any."""

    contributions: Sequence[Contribution]
    budgets: Sequence[Budget]
    layout: Layout | None
    binnings: Sequence[Binning]

    @property
    def counts(self) -> list[int]:
        return [binning.count for binning in self.binnings]


def by_round(study: Study, contributions: Sequence[Contribution]) -> list[RoundEvidence]:
    """In the order of the rounds. Versions that measured in the same cells stay together."""
    public = {version: public_binnings(study, parameters) for version, parameters in VERSIONS.items()}
    cells = {version: b"".join(each.edges.tobytes() for each in own) for version, own in public.items()}
    groups: dict[tuple[int, bytes], list[Contribution]] = {}
    for each in sorted(contributions, key=lambda each: each.site):
        groups.setdefault((each.round.number, each.round.hints or cells[each.round.version]), []).append(each)

    @cache
    def budget(number: int, version: int, rows_in: int, *, hinted: bool) -> Budget:
        return budget_of(study, number, rows_in, VERSIONS[version], hinted=hinted)

    rounds = []
    for (number, _), own in sorted(groups.items(), key=lambda group: group[0]):
        round = own[0].round
        layout = hints.decode(study, round.hints) if round.hints else None
        budgets = [budget(number, each.round.version, each.rows_in, hinted=bool(layout)) for each in own]
        rounds.append(
            RoundEvidence(own, budgets, layout, layout.binnings if layout else public[round.version])
        )
    return rounds


def site_sizes(rounds: Sequence[RoundEvidence]) -> dict[int, int]:
    return {each.site: each.rows_in for round in rounds for each in round.contributions}
