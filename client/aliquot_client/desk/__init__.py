"""The steward's desk, `aliquot site web`: pages on loopback for what `steward/` does.

- `address`: where the desk listens. `serving`: the listener. `app`: its routes.
- `session`: who is let in. `visit`: one request, and how a page or a refusal is sent back.
- `overview`, `request_page`, `sent`: the pages. `budget_history` and `wording` prepare what they show.
- `readings`: reading a table in the background. Only its results hold anything from a cell.
"""
