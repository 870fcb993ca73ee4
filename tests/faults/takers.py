"""The programs that take ids, and what they were given."""

import random
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import psycopg

from rig import Connection

Way = Callable[[Connection, str], range]


@dataclass(frozen=True, slots=True)
class Taken:
    ids: range
    asked_at: float
    given_at: float


def value(db: Connection, query: str, *parameters: object) -> int:
    [(found,)] = db.execute(query, parameters or None).fetchall()
    return int(found)


def one_id(db: Connection, counter: str) -> range:
    first = value(db, "SELECT turnstile.next_id(%s)", counter)
    return range(first, first + 1)


def many_ids(db: Connection, counter: str) -> range:
    count = random.randint(2, 2000)
    first = value(db, "SELECT turnstile.next_id(%s, %s)", counter, count)
    return range(first, first + count)


def recipe(db: Connection, counter: str) -> range:
    with db.transaction():
        db.execute("UPDATE sequence SET next_id = next_id + 1 WHERE tablename = %s", [counter])
        first = value(db, "SELECT next_id - 1 FROM sequence WHERE tablename = %s", counter)
    return range(first, first + 1)


def lock_read_raise(db: Connection, counter: str) -> range:
    with db.transaction():
        first = value(db, "SELECT next_id FROM sequence WHERE tablename = %s FOR UPDATE", counter)
        db.execute("UPDATE sequence SET next_id = next_id + 3 WHERE tablename = %s", [counter])
    return range(first, first + 3)


def insert(db: Connection, counter: str) -> range:
    """A quarter of the rows are rolled back."""
    is_kept = random.random() < 0.75
    with db.transaction(force_rollback=not is_kept):
        first = value(db, f"INSERT INTO {counter} (note) VALUES ('') RETURNING id")
    return range(first, first + is_kept)


class Taker(threading.Thread):
    """Takes ids from one counter in its ways by turns, and connects again after any error."""

    def __init__(self, url: str, counter: str, ways: list[Way], pause: float, stop: threading.Event) -> None:
        super().__init__(daemon=True)
        self.url, self.counter, self.ways, self.pause, self.stop = url, counter, ways, pause, stop
        self.taken: list[Taken] = []
        self.errors: list[str] = []
        self.longest_call = 0.0
        # Held during each call, so that whoever takes it holds this taker still.
        self.turn = threading.Lock()

    def run(self) -> None:
        while not self.stop.is_set():
            try:
                with psycopg.connect(self.url, autocommit=True, connect_timeout=10) as db:
                    while not self.stop.wait(self.pause):
                        with self.turn:
                            self._take(db)
            except psycopg.Error as error:
                self.errors.append(error.sqlstate or "connection")
                self.stop.wait(0.2)

    def _take(self, db: Connection) -> None:
        asked_at = time.monotonic()
        try:
            if ids := random.choice(self.ways)(db, self.counter):
                self.taken.append(Taken(ids, asked_at, time.monotonic()))
        finally:
            self.longest_call = max(self.longest_call, time.monotonic() - asked_at)

    def was_served_since(self, moment: float) -> bool:
        return bool(self.taken) and self.taken[-1].asked_at > moment
