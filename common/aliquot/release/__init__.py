"""The format of a release: what the archive holds, how it is signed, and how it is checked."""
