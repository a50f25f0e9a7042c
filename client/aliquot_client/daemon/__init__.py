"""The site daemon: poll, decide, read, draw, commit, wait for the reply time, send."""
