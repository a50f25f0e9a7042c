"""A real MariaDB on a socket in a temporary folder."""

import contextlib
import getpass
import os
import shutil
import subprocess
import tempfile
import time
import uuid
from pathlib import Path

import pytest


class MariaDB:
    def __init__(self, folder):
        self.folder, self.socket = folder, folder / "socket"

    def connect(self):
        import pymysql

        return pymysql.connect(unix_socket=str(self.socket), user="root", autocommit=True)

    def new_database(self):
        name = f"test_{uuid.uuid4().hex}"
        with self.connect() as connection:
            connection.query(f"CREATE DATABASE {name} CHARACTER SET utf8mb4")
        return f"mariadb+pymysql://root@localhost/{name}?unix_socket={self.socket}"


@contextlib.contextmanager
def running_mariadb():
    program = shutil.which("mariadbd", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not program:
        (pytest.fail if os.environ.get("ALIQUOT_REQUIRE_MARIADB") else pytest.skip)(
            "MariaDB is not installed"
        )
    with tempfile.TemporaryDirectory(prefix="aliquot-mariadb-") as folder:
        server = MariaDB(Path(folder))
        options = ["--no-defaults", f"--datadir={folder}/data", f"--user={getpass.getuser()}"]
        options += ["--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0"]
        install = [
            "mariadb-install-db",
            *options,
            "--auth-root-authentication-method=normal",
            "--skip-test-db",
        ]
        subprocess.run(install, check=True, capture_output=True)
        options += [f"--socket={server.socket}", "--skip-networking", f"--log-error={folder}/log"]
        with subprocess.Popen([program, *options], stderr=subprocess.DEVNULL) as process:
            try:
                while not server.socket.exists():
                    assert process.poll() is None, Path(folder, "log").read_text()
                    time.sleep(0.05)
                yield server
            finally:
                process.kill()
