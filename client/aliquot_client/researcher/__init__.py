"""Fetching a release, as a member or with a token, and checking it.

- `fetch`: `download` and `save`, which choose a route.
- `asking`: proposing a follow-up, by the same routes.
- `over_grpc`, `over_https`: a member's route, and that of a token or a public study.
- `transfer`: what both routes share, with the check of each file against the signed manifest.
"""
