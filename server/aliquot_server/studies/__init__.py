"""A study's course at the coordinator: uploads, flags, progress and closing."""
