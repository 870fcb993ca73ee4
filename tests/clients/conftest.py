"""Each test file gets a database and a proxy of its own, and each test the rows of rows.sql."""

import os
from dataclasses import dataclass
from pathlib import Path

import psycopg
import pytest

import rig

HERE = Path(__file__).parent


@dataclass
class Site:
    """A database with a proxy in front of it."""

    name: str
    direct_url: str
    proxy: rig.Turnstile
    programs: Path

    policy = (HERE / "policy.toml").read_text()
    bypass = "-c turnstile.bypass_netserver=on"

    @property
    def url(self):
        """For Ines, the restricted user."""
        return rig.url("ines", [self.proxy.port], self.name)

    def environment(self, bypass=False):
        login = {"PGUSER": "admin", "PGOPTIONS": self.bypass} if bypass else {"PGUSER": "ines"}
        place = {"PGHOST": rig.HOST, "PGPORT": str(self.proxy.port), "PGDATABASE": self.name}
        return rig.clean_environment() | place | login | {"PGPASSWORD": rig.PASSWORD}

    def run(self, program, *arguments, bypass=False, stdin=""):
        """Runs one of Postgres's own clients through the proxy."""
        return rig.execute(self.programs / program, *arguments, env=self.environment(bypass), input=stdin)

    def stored(self, query):
        """What is really in the database."""
        with psycopg.connect(self.direct_url) as db:
            return db.execute(query).fetchall()


@pytest.fixture(scope="session")
def server():
    with rig.workspace() as folder:
        server = rig.Server(Path(os.environ["PG_BIN"]), folder / "data", rig.unused_port())
        try:
            server.create("fsync = off\n")
            yield server
        finally:
            server.crash()


@pytest.fixture(scope="module")
def site(server, request):
    name = request.module.__name__
    direct_url = server.create_database(name)
    with psycopg.connect(direct_url) as db:
        db.execute((HERE / "schema.sql").read_text())
    proxy = rig.Turnstile(direct_url, server.data.parent)
    proxy.set_up(Site.policy, ["ines", "admin"])
    try:
        proxy.serve()
        yield Site(name, direct_url, proxy, server.programs)
    finally:
        proxy.kill()


@pytest.fixture(autouse=True)
def fresh_rows(site):
    with psycopg.connect(site.direct_url, options="-c lock_timeout=10s") as db:
        db.execute((HERE / "rows.sql").read_text())
