"""What a data steward can see and do, apart from how a command presents it.

- `actions`: changes to tables, policies and decisions.
- `status`: the site's state as plain data. `status_text` puts it into words.
- `exports`: the rows that were sent, and the audit log.
- `recovery`: taking in spends that the ledger lacks.
"""
