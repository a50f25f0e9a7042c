"""The first page, and each table's."""

from starlette.exceptions import HTTPException
from starlette.responses import Response

from aliquot.release.links import name_from_slug
from aliquot_client.desk import wording
from aliquot_client.desk.budget_history import history_of, share_used
from aliquot_client.desk.visit import Visit
from aliquot_client.ledger import offered_tables, spends
from aliquot_client.steward import status, status_text

_EARLIER_SHOWN = 20


def show_site(visit: Visit) -> Response:
    ledger = visit.ledger
    site = status.site_facts(visit.desk.home, ledger, code_names=False)
    waiting = [each for each in site["requests"] if each["state"] in wording.WAITING]
    earlier = [each for each in reversed(site["requests"]) if each["state"] not in wording.WAITING]
    shares = {
        table.name: share_used(table.policy.limit, spends.spent(ledger, table.name))
        for table in offered_tables.every(ledger)
    }
    cap = spends.cap(ledger)
    return visit.render(
        "site.html",
        site=site,
        waiting=sorted(waiting, key=lambda each: (each["deadline"] is None, each["deadline"] or "")),
        earlier=earlier if "all" in visit.request.query_params else earlier[:_EARLIER_SHOWN],
        earlier_count=len(earlier),
        shares=shares,
        cap_share=cap and share_used(cap, spends.spent_by_site(ledger)),
        unassigned=list(map(_unassigned, site["unassigned_spends"])),
    )


def _unassigned(spend: status.Facts) -> str:
    heading, *fields = status_text.unassigned_lines(spend)
    return f"{heading}. To assign it, run {wording.labelled(fields)['To assign'][0]}."


def show_table(visit: Visit) -> Response:
    table = offered_tables.find(visit.ledger, name_from_slug(visit.request.path_params["table"]))
    if table is None:
        raise HTTPException(404)
    facts = status.table_facts(visit.ledger, table)
    return visit.render(
        "table.html",
        table=facts,
        history=history_of(visit.ledger, table),
        fields=wording.labelled(status_text.table_lines(facts)),
        policy=wording.labelled(status_text.policy_lines(facts)),
    )
