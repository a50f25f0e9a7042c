"""The site daemon: poll, decide, read, draw, commit, wait for the reply time, send.

- `loop`: the one thread, which runs those steps and reconnects.
- `offers`: checks each offer, and gives every answer that needs no reading.
- `proposals`: answers studies that are only proposed.
- `fed_releases`: learns of releases that the site has fed, and of wider access to them.
- `outages`: waits for a source that cannot be opened just now.
- `drawing`: reads a table and draws a round. No other part of the daemon sees a real row.
- `reply_delay`: the fixed time from reading to replying.
- `sending`: uploads what the outbox holds.
- `signals_and_retries`: waiting and stopping.
"""
