"""Databases and policies of any size."""

from pathlib import Path

import psycopg

import rig

USER = "user0"
LARGE = {"tables": 3000, "users": 20_000}
SCHEMA = """
CREATE TABLE item (id int PRIMARY KEY, keeper int, part_of int REFERENCES item, body text);
INSERT INTO item VALUES (0, 0, 0, '');
"""


def create(server: rig.Server, folder: Path, tables: int = 1, users: int = 1) -> rig.Turnstile:
    url = server.create_database(f"tables_{tables}_users_{users}")
    names = ["item", *(f"item{number}" for number in range(1, tables))]
    with psycopg.connect(url, autocommit=True) as db:
        db.execute(SCHEMA + "".join(f"CREATE TABLE {name} (LIKE item);" for name in names[1:]))
    policy = [
        "version = 1",
        *(f'users.user{number} = {{ id = {number}, role = "keeper" }}' for number in range(users)),
        *(f'tables.{name} = {{ owner = "keeper" }}' for name in names),
        *(
            f'roles.keeper.tables.{name} = {{ read = "own", create = "own", update = "own" }}'
            for name in names
        ),
    ]
    proxy = rig.Turnstile(url, folder)
    proxy.set_up("\n".join(policy), [USER])
    return proxy
