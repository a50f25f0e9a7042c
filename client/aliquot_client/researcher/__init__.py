"""Fetching a release, as a member or with a token, and checking it."""
