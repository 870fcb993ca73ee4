"""A primary with a synchronous standby, three proxies, those who take ids, and the faults."""

import random
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import rig
import takers
from pair import Pair
from takers import Taker, Way, value

# Each counter and its table are named after their mode.
SCHEMA = """
CREATE TABLE cached (id bigint PRIMARY KEY, note text);
CREATE TABLE ordered (LIKE cached INCLUDING ALL);
CREATE TABLE gapless (LIKE cached INCLUDING ALL);
CREATE TABLE sequence (id int PRIMARY KEY, next_id bigint, tablename text, tablenumber int);
INSERT INTO sequence VALUES (11, 1, 'cached', 1), (12, 1, 'ordered', 2), (13, 1, 'gapless', 3);
"""
POLICY = """
version = 1
users.taker = { id = 1, role = "taker" }
roles.taker = {}
sequences = { ordered = "ordered", gapless = "gapless" }

[tables]
cached = { security = "open" }
gapless = { security = "open" }
sequence = { security = "open" }
"""
# A commit that does not ask to be flushed is lost in any crash within ten seconds.
# fsync matters only if the machine itself crashes.
SETTINGS = """
synchronous_commit = off
wal_writer_delay = 10s
fsync = off
"""


class World:
    def __init__(self, programs: Path, folder: Path, cleanup: ExitStack) -> None:
        self.pair = Pair(programs, folder, cleanup, SETTINGS, "ids")
        self.direct_url, self.direct = self.pair.direct_url, self.pair.direct
        with self.direct() as db:
            db.execute(SCHEMA)

        self.proxies = [rig.Turnstile(self.pair.relayed_url, folder) for _ in range(3)]
        self.proxies[0].set_up(POLICY, ["taker"])
        self.pair.add_standby()
        for proxy in self.proxies:
            cleanup.callback(proxy.kill)
            proxy.serve()

        self.stop = threading.Event()
        cleanup.callback(self.stop.set)
        self._start_takers()
        self.backups: list[list[tuple[int, int]]] = []

    def _start_takers(self) -> None:
        def start(url: str, counter: str, ways: list[Way], pause: float) -> Taker:
            taker = Taker(url, counter, ways, pause, self.stop)
            taker.start()
            return taker

        urls = [rig.url("taker", [proxy.port], "ids") for proxy in self.proxies]
        through_allocator: list[Way] = [takers.one_id, takers.many_ids, takers.recipe]
        self.on_real_row = [
            start(self.direct_url, "cached", [takers.recipe, takers.lock_read_raise], 0.02),
            start(self.direct_url, "ordered", [takers.recipe], 0.05),
            start(urls[0], "cached", [takers.lock_read_raise], 0.05),
        ]
        self.takers = [
            *self.on_real_row,
            *(start(url, "cached", through_allocator, 0.002) for url in urls),
            *(start(url, "cached", [takers.recipe, takers.insert], 0.02) for url in urls),
            *(start(url, "ordered", [takers.one_id, takers.recipe], 0.02) for url in urls),
            *(start(url, "gapless", [takers.insert], 0.05) for url in urls),
        ]

    def wait_until_all_are_served(self) -> None:
        now = time.monotonic()
        rig.wait_for(lambda: all(taker.was_served_since(now) for taker in self.takers), "service", 60)

    def back_up_counters(self) -> None:
        with self.direct() as db:
            self.backups.append(db.execute("SELECT next_id, id FROM sequence WHERE id < 13").fetchall())

    def kill_a_proxy(self) -> None:
        proxy = random.choice(self.proxies)
        proxy.kill()
        proxy.serve()

    def crash_postgres(self) -> None:
        self.pair.crash()

    def lose_a_reply(self) -> None:
        relay = self.pair.link
        relay.victim = random.choice(["cached", "ordered"])
        rig.wait_for(lambda: relay.victim is None, "a refill")

    def promote_the_standby(self) -> None:
        self.pair.promote()

    def restore_older_counters(self) -> None:
        """Half of the time the marks are lost too, as in a restore of the whole database.

        Nothing can keep a program that reads the real row from a low one, so those are held still.
        """
        with ExitStack() as held, self.direct() as db:
            for taker in self.on_real_row:
                held.enter_context(taker.turn)
            unmarked = (
                "SELECT count(*) FROM sequence JOIN turnstile.id_marks ON counter = id AND reserved < next_id"
            )
            rig.wait_for(lambda: value(db, unmarked) == 0, "a refill of each counter")
            with db.transaction():
                db.execute("SELECT FROM sequence WHERE id < 13 ORDER BY id FOR UPDATE")
                before = db.execute("SELECT next_id, id FROM sequence WHERE id < 13").fetchall()
                backup = random.choice(self.backups[:-3] or [[(1, 11), (1, 12)]])
                db.cursor().executemany("UPDATE sequence SET next_id = %s WHERE id = %s", backup)
                if random.random() < 0.5:
                    db.execute("DELETE FROM turnstile.id_marks")
            is_back = "SELECT count(*) FROM sequence WHERE next_id >= %s AND id = %s"
            rig.wait_for(lambda: all(value(db, is_back, *row) for row in before), "the counters to be moved")
