"""A primary with a synchronous standby, and a relay in front of each."""

from contextlib import ExitStack
from pathlib import Path

import psycopg

import rig
from relay import Relay

REPLICATION = """
wal_retrieve_retry_interval = 100ms
wal_keep_size = 64MB
"""


class Pair:
    def __init__(self, programs: Path, folder: Path, cleanup: ExitStack, settings: str, name: str) -> None:
        servers = [rig.Server(programs, folder / data, rig.unused_port()) for data in ("one", "two")]
        self.primary, self.standby = servers
        for server in servers:
            cleanup.callback(server.crash)
        self.primary.create(settings + REPLICATION)
        self.primary.create_database(name)
        # A direct writer must see to its own durability.
        options = "target_session_attrs=read-write&options=-csynchronous_commit%3Don"
        self.direct_url = f"{rig.url(rig.OWNER, [server.port for server in servers], name)}?{options}"
        self.relays = {server: Relay(server.port) for server in servers}
        self.relayed_url = rig.url(rig.OWNER, [relay.port for relay in self.relays.values()], name)

    @property
    def link(self) -> Relay:
        """The relay in front of the primary."""
        return self.relays[self.primary]

    def add_standby(self) -> None:
        with self.primary.superuser() as db:
            db.execute("CHECKPOINT")
            db.execute("ALTER SYSTEM SET synchronous_standby_names = '*'")
            db.execute("SELECT pg_reload_conf()")
        self.standby.follow(self.primary)

    def direct(self) -> rig.Connection:
        return psycopg.connect(self.direct_url, autocommit=True)

    def crash(self) -> None:
        self.primary.crash()
        self.primary.start()

    def promote(self) -> None:
        """The old primary comes back as the standby."""
        self.primary.crash()
        self.standby.promote()
        self.primary, self.standby = self.standby, self.primary
        self.standby.follow(self.primary)
