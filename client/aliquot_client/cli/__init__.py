"""The commands of a hospital and of a researcher. Each imports what it needs only when it runs.

- `site`: `aliquot site`, made of `site_tables` (with `policy_options`), `site_requests` and `site_records`.
- `join`, `diagnose`: for any member.
- `download`: for a researcher.
"""
