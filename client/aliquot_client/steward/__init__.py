"""What a data steward can see and do."""
