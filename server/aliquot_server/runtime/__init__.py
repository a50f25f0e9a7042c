"""The running coordinator: its servers and its scheduler."""
