"""All of the coordinator's state, in SQLite or PostgreSQL."""
