"""Private Postgres servers and proxies on loopback, set up through the command line alone."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg

HOST = "127.0.0.1"
OWNER = "owner"
PASSWORD = "only-for-tests"
# Postgres will not run as root.
SERVER_ACCOUNT = "nobody" if os.geteuid() == 0 else None

Connection = psycopg.Connection[tuple[Any, ...]]


def unused_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return int(server.getsockname()[1])


def wait_for(condition: Callable[[], object], what: str, seconds: float = 30) -> None:
    give_up = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > give_up:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.02)


def url(user: str, ports: Sequence[int], database: str) -> str:
    hosts = ",".join(f"{HOST}:{port}" for port in ports)
    return f"postgresql://{user}:{PASSWORD}@{hosts}/{database}"


def clean_environment() -> dict[str, str]:
    """Without any variable that could point a program at someone's real database."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("PG", "TURNSTILE_"))}


def execute(*command: str | Path, **options: Any) -> str:
    """Runs a program to its end, and returns what it printed."""
    defaults: dict[str, Any] = {"env": clean_environment(), "timeout": 180}
    done = subprocess.run(command, capture_output=True, text=True, **defaults | options)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return str(done.stdout)


def memory(pid: int, measure: str = "VmRSS") -> int:
    """In KiB, on Linux. The measure VmHWM is the most that the process has held."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{measure}:")[1].split()[0])


@contextmanager
def workspace() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="turnstile-") as folder:
        if SERVER_ACCOUNT:
            shutil.chown(folder, SERVER_ACCOUNT)
        yield Path(folder)


class Server:
    """One Postgres server, with its files in `data`."""

    def __init__(self, programs: Path, data: Path, port: int) -> None:
        self.programs, self.data, self.port = programs, data, port

    def _tool(self, name: str, *arguments: str) -> None:
        execute(self.programs / name, "-D", self.data, *arguments, user=SERVER_ACCOUNT, cwd=self.data.parent)

    def create(self, settings: str = "") -> None:
        self._tool(
            "initdb",
            "-Upostgres",
            "-EUTF8",
            "--no-locale",
            "-N",
            "--auth-host=scram-sha-256",
            "--auth-local=trust",
        )
        with (self.data / "postgresql.conf").open("a") as config:
            config.write(
                f"listen_addresses = '{HOST}'\nunix_socket_directories = '{self.data.parent}'\n{settings}"
            )
        self.start()
        with self.superuser() as db:
            db.execute(f"CREATE ROLE {OWNER} LOGIN CREATEROLE PASSWORD '{PASSWORD}'")

    def follow(self, primary: "Server") -> None:
        """Becomes a new standby of `primary`."""
        shutil.rmtree(self.data, ignore_errors=True)
        source = f"host={self.data.parent} port={primary.port} user=postgres"
        self._tool("pg_basebackup", "-d", source, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
        self.start()

    def start(self) -> None:
        self._tool("pg_ctl", "start", "-l", f"{self.data}.log", "-o", f"-p {self.port}")

    def promote(self) -> None:
        self._tool("pg_ctl", "promote")

    def crash(self) -> None:
        if (self.data / "postmaster.pid").exists():
            self._tool("pg_ctl", "stop", "--mode=immediate")

    def stop(self) -> None:
        self._tool("pg_ctl", "stop", "--mode=fast")

    def superuser(self) -> Connection:
        return psycopg.connect(host=str(self.data.parent), port=self.port, user="postgres", autocommit=True)

    def create_database(self, name: str) -> str:
        """Returns the URL for its owner, who is no superuser."""
        with self.superuser() as db:
            db.execute(f"CREATE DATABASE {name} OWNER {OWNER}")
        return url(OWNER, [self.port], name)


class Turnstile:
    """The binary, pointed at one database."""

    def __init__(self, database_url: str, folder: Path) -> None:
        self.binary = os.environ["TURNSTILE_BINARY"]
        self.environment = clean_environment() | {"TURNSTILE_DATABASE": database_url}
        self.folder = folder
        self.port, self.http_port = unused_port(), unused_port()
        self.log = folder / f"proxy-{self.port}.log"
        self.process: subprocess.Popen[bytes] | None = None

    def command(self, *arguments: str | Path, stdin: str = "") -> str:
        return execute(self.binary, *arguments, env=self.environment, input=stdin)

    def set_up(self, policy: str, users: Sequence[str]) -> None:
        self.command("init")
        self.apply(policy)
        for user in users:
            self.command("password", user, stdin=f"{PASSWORD}\n")

    def apply(self, policy: str) -> None:
        path = self.folder / "policy.toml"
        path.write_text(policy)
        self.command("apply", path)

    def serve(self) -> None:
        command = [
            self.binary,
            "serve",
            "--listen",
            f"{HOST}:{self.port}",
            "--http",
            f"{HOST}:{self.http_port}",
        ]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(command, env=self.environment, stdout=log, stderr=log)
        wait_for(self._is_listening, "the proxy to listen")

    def _is_listening(self) -> bool:
        if self.process is None or self.process.poll() is not None:
            raise RuntimeError(f"the proxy has stopped:\n{self.log.read_text()[-2000:]}")
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
