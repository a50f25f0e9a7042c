"""What a data steward can see and do, apart from how a command presents it.

- `actions`: changes to tables and policies, and held samples. `cap`: the limit on all tables together.
- `decisions`: approving and rejecting, and what to tell of a proposal.
- `terms`: what a request asks for. `request_check`: how the table reads against it.
- `shared_budgets`: which tables share a budget when one is added or refreshed.
- `status`: the site's state as plain data. `status_text` puts it into words, and `warnings` adds to it.
- `exports`: the rows that were sent, and the audit log.
- `recovery`: taking in spends that the ledger lacks, and assigning them.
"""
