"""What looks across rows: once, at the steward's command, and never while a sample is drawn."""
