"""The load: clerks who work on their own notes, and remember what they were told."""

import random
import threading
import time
from collections import Counter
from typing import Any

import psycopg

from rig import Connection

USERS = {"ada": 1, "bo": 2, "cy": 3, "di": 4}
SCHEMA = """
CREATE TABLE note (id bigint PRIMARY KEY, author int NOT NULL, edits int NOT NULL DEFAULT 0, body text);
CREATE INDEX ON note (author, id);
CREATE TABLE sequence (id int PRIMARY KEY, next_id bigint, tablename text, tablenumber int);
INSERT INTO sequence VALUES (11, 1, 'note', 1);
"""
POLICY = """
version = 1
tables.note = { owner = "author" }
roles.clerk.tables.note = { read = "own", create = "own", update = "own" }
""" + "".join(f'users.{name} = {{ id = {key}, role = "clerk" }}\n' for name, key in USERS.items())
ROLLED_BACK = "rolled back"
CALLS_IN_A_SESSION = 300


class Clerk(threading.Thread):
    """One session after another. Half of them bind parameters, and half send plain text."""

    def __init__(self, url: str, user: str, pause: float, stop: threading.Event) -> None:
        super().__init__(daemon=True)
        self.url, self.user, self.author, self.pause, self.stop = url, user, USERS[user], pause, stop
        # The notes whose commit was acknowledged, and how many edits of each were.
        self.saved: dict[int, int] = {}
        self.ids: list[int] = []
        self.wrong: list[str] = []
        self.errors: Counter[str] = Counter()
        self.calls = self.sessions = self.latest = 0
        self.served_at = self.longest_call = 0.0

    def run(self) -> None:
        while not self.stop.is_set():
            try:
                self._session()
            except psycopg.Error as error:
                self.errors[error.sqlstate or "connection"] += 1
                self.stop.wait(0.2)

    def _session(self) -> None:
        cursor = random.choice([psycopg.Cursor, psycopg.ClientCursor])
        with psycopg.connect(
            self.url, autocommit=True, cursor_factory=cursor, application_name=self.name
        ) as db:
            self.sessions += 1
            self._save(db)
            for _ in range(CALLS_IN_A_SESSION):
                if self.stop.wait(self.pause * random.uniform(0, 2)):
                    return
                self._call(db)

    def _call(self, db: Connection) -> None:
        writes = [self._save, self._save_two, self._roll_back, self._edit, self._take_an_id]
        reads = [self._read_own, self._read_any, self._read_any, self._list, self._copy, self._ask_name]
        asked_at = time.monotonic()
        try:
            random.choice([*writes, *reads, self._edit_others, self._forge])(db)
            self.calls, self.served_at = self.calls + 1, asked_at
        finally:
            self.longest_call = max(self.longest_call, time.monotonic() - asked_at)

    def _expect(self, what: str, found: object, *allowed: object) -> None:
        if found not in allowed:
            self.wrong.append(f"{self.user}: {what} gave {found}")

    def _insert(self, db: Connection, body: str) -> int:
        sql = "INSERT INTO note (author, body) VALUES (%s, %s) RETURNING id"
        [(key,)] = db.execute(sql, [self.author, body]).fetchall()
        self.ids.append(key)
        return int(key)

    def _remember(self, *keys: int) -> None:
        self.saved |= dict.fromkeys(keys, 0)
        self.latest = keys[-1]

    def _save(self, db: Connection) -> None:
        self._remember(self._insert(db, self.name))

    def _save_two(self, db: Connection) -> None:
        with db.transaction():
            keys = [self._insert(db, self.name) for _ in range(2)]
        self._remember(*keys)

    def _roll_back(self, db: Connection) -> None:
        with db.transaction(force_rollback=True):
            self._insert(db, ROLLED_BACK)

    def _edit(self, db: Connection) -> None:
        edited = db.execute("UPDATE note SET edits = edits + 1 WHERE id = %s", [self.latest]).rowcount
        self._expect(f"editing note {self.latest}", edited, 1)
        self.saved[self.latest] += 1

    def _take_an_id(self, db: Connection) -> None:
        self.ids += [key for (key,) in db.execute("SELECT turnstile.next_id('note')")]

    def _read(self, db: Connection, key: int) -> list[tuple[Any, ...]]:
        return db.execute("SELECT id, author FROM note WHERE id = %s", [key]).fetchall()

    def _read_own(self, db: Connection) -> None:
        self._expect(f"note {self.latest}", self._read(db, self.latest), [(self.latest, self.author)])

    def _read_any(self, db: Connection) -> None:
        key = self.latest - random.randint(1, 20)
        self._expect(f"note {key}", self._read(db, key), [], [(key, self.author)])

    def _list(self, db: Connection) -> None:
        """In many shapes, which the proxy must parse, cache and prepare."""
        sql = f"SELECT author AS a{random.randrange(100)} FROM note ORDER BY id DESC LIMIT 20"
        self._expect("a list", set(db.execute(sql)), {(self.author,)})

    def _copy(self, db: Connection) -> None:
        sql = (
            f"COPY (SELECT author FROM note WHERE id BETWEEN {self.latest - 50} AND {self.latest}) TO STDOUT"
        )
        with db.cursor().copy(sql) as copy:
            self._expect("a copy", set(copy.rows()), {(str(self.author),)})

    def _ask_name(self, db: Connection) -> None:
        name = db.execute("SELECT current_setting('application_name')").fetchall()
        self._expect("its own setting", name, [(self.name,)])

    def _edit_others(self, db: Connection) -> None:
        sql = "UPDATE note SET body = '' WHERE author <> %s AND id > %s"
        self._expect("editing others' notes", db.execute(sql, [self.author, self.latest - 50]).rowcount, 0)

    def _forge(self, db: Connection) -> None:
        try:
            db.execute("INSERT INTO note (author) VALUES (%s)", [self.author % len(USERS) + 1])
        except psycopg.errors.InsufficientPrivilege:
            return
        self.wrong.append(f"{self.user} wrote a note in another's name")


def audit(clerks: list[Clerk], db: Connection) -> list[str]:
    """Compares what the clerks were told with what is stored."""
    stored = {key: rest for key, *rest in db.execute("SELECT id, author, body, edits FROM note")}
    problems = [wrong for clerk in clerks for wrong in clerk.wrong]
    for clerk in clerks:
        for key, edits in clerk.saved.items():
            found = stored.get(key)
            if not found or found[:2] != [clerk.author, clerk.name] or found[2] < edits:
                problems.append(f"note {key} was acknowledged with {edits} edits, and is now {found}")
    problems += [f"note {key} was rolled back" for key, row in stored.items() if row[1] == ROLLED_BACK]
    given = Counter(key for clerk in clerks for key in clerk.ids)
    return problems + [f"id {key} was given {times} times" for key, times in given.items() if times > 1]
