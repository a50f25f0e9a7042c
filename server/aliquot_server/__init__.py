"""A curator's coordinator: it collects samples, pools them and serves releases.

curator.py             the public class Curator, which the commands use
calling.py             how that class reaches a coordinator
administration.py      what a curator does to members, tokens and releases
audiences.py           the levels of access in words
home.py  config.py     its folder, and the settings in it
authority.py           its certificate authority
rotation.py            replacing that authority
backup.py              backup and restore
encryption.py          a passphrase on the CA's key or a backup
errors.py  metrics.py  its refusals, and what it counts
notifications.py       what the curator is told by mail or webhook
runtime/               the servers and the scheduler
services/              the gRPC calls
studies/               checking uploads, showing progress, closing a round
releases/              building the signed archive
store/                 the database
web/                   the web site
simulation/            a federation on one machine
cli/                   the curator's commands
"""

from functools import partial

from aliquot import _moved

__getattr__ = partial(_moved.forward, __name__)
