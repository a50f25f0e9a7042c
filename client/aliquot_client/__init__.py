"""A hospital's daemon and a researcher's download."""
