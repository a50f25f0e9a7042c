"""The commands of a hospital and of a researcher."""
