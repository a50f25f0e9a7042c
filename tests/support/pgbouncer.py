"""A real PgBouncer in transaction mode, on loopback."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from aliquot_server.simulation.processes import free_ports
from support.coordinator import wait_for

_SETTINGS = """
[databases]
* = host=127.0.0.1 port={server_port} user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = {connections}
server_round_robin = 1
"""


@contextlib.contextmanager
def pooled_database(postgres, connections):
    """The URL of a new database, whose clients take turns on so many connections to the server."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not program:
        give_up = pytest.fail if os.environ.get("ALIQUOT_REQUIRE_PGBOUNCER") else pytest.skip
        give_up("PgBouncer is not installed")
    port = free_ports(1)

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with tempfile.TemporaryDirectory(prefix="aliquot-pgbouncer-") as folder:
        Path(folder).chmod(0o755)
        settings = Path(folder, "pgbouncer.ini")
        settings.write_text(_SETTINGS.format(server_port=postgres.port, port=port, connections=connections))
        with subprocess.Popen([program, "--quiet", settings], user=postgres.user) as process:
            try:
                wait_for(is_listening)
                yield postgres.new_database().replace(f":{postgres.port}/", f":{port}/")
            finally:
                process.kill()
