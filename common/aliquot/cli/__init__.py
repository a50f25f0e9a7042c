"""The `aliquot` command, and those of its commands that need no network."""
