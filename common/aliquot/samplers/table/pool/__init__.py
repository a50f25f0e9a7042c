"""The coordinator's work: reading measurements back from rows, and one model of all sites."""
