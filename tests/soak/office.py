"""Two proxies on a primary with a synchronous standby, the clerks, and the faults."""

import os
import random
import resource
import socket
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import clerks
import rig
from pair import Pair

POOL_SIZE = 4
# Longer than the proxy's limits for connecting and for a refill of ids.
STALL_SECONDS = 12
# A call or a recovery that takes longer is a hang.
PATIENCE = 60


class Office:
    def __init__(self, programs: Path, folder: Path, cleanup: ExitStack, pause: float) -> None:
        self.pair = Pair(programs, folder, cleanup, "fsync = off\n", "office")
        with self.pair.direct() as db:
            db.execute(clerks.SCHEMA)
        self.proxies = [rig.Turnstile(self.pair.relayed_url, folder) for _ in range(2)]
        self.proxies[0].set_up(clerks.POLICY, list(clerks.USERS))
        self.pair.add_standby()
        for proxy in self.proxies:
            proxy.environment["TURNSTILE_POOL_SIZE"] = str(POOL_SIZE)
            cleanup.callback(proxy.kill)
            proxy.serve()

        self.stop = threading.Event()
        cleanup.callback(self.stop.set)
        self.clerks = [
            clerks.Clerk(rig.url(user, [proxy.port], "office"), user, pause, self.stop)
            for proxy in self.proxies
            for user in [*clerks.USERS] * 3
        ]
        for clerk in self.clerks:
            clerk.start()

    def wait_until_all_are_served(self) -> None:
        now = time.monotonic()
        rig.wait_for(lambda: all(clerk.served_at > now for clerk in self.clerks), "service", PATIENCE)

    def backends(self) -> int:
        with self.pair.primary.superuser() as db:
            return db.execute("SELECT FROM pg_stat_activity WHERE usename = %s", [rig.OWNER]).rowcount

    def kill_a_proxy(self) -> None:
        proxy = random.choice(self.proxies)
        proxy.kill()
        proxy.serve()

    def drain_a_proxy(self) -> None:
        proxy = random.choice(self.proxies)
        assert proxy.process
        proxy.process.terminate()
        if proxy.process.wait(PATIENCE) != 0:
            raise RuntimeError(f"the proxy did not stop cleanly:\n{proxy.log.read_text()[-2000:]}")
        proxy.serve()

    def kill_backends(self) -> None:
        some = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = %s AND random() < 0.5"
        with self.pair.primary.superuser() as db:
            for _ in range(5):
                db.execute(some, [rig.OWNER])
                time.sleep(0.2)

    def restart_postgres(self) -> None:
        self.pair.primary.stop()
        self.pair.primary.start()

    def crash_postgres(self) -> None:
        self.pair.crash()

    def promote_the_standby(self) -> None:
        self.pair.promote()

    def cut_the_link(self) -> None:
        for _ in range(5):
            self.pair.link.cut()
            time.sleep(0.2)

    def stall_the_link(self) -> None:
        with self.pair.link.stalled():
            time.sleep(STALL_SECONDS)

    def lose_every_packet(self) -> None:
        """Open connections go dead without a word, as when a firewall forgets them."""
        self.pair.link.go_dead()

    def use_up_descriptors(self) -> None:
        """Idle sockets take all that there are, and then the pool needs new connections."""
        proxy = random.choice(self.proxies)
        assert proxy.process
        pid, files = proxy.process.pid, resource.RLIMIT_NOFILE
        before = resource.getrlimit(files)[1]
        resource.prlimit(pid, files, (descriptors(pid) + 10, before))
        logged = len(proxy.log.read_text())
        with ExitStack() as held:
            for _ in range(100):
                held.enter_context(socket.create_connection((rig.HOST, proxy.port)))
            rig.wait_for(
                lambda: "Too many open files" in proxy.log.read_text()[logged:], "the last descriptor"
            )
            self.kill_backends()
            time.sleep(2)
        resource.prlimit(pid, files, (before, before))


def descriptors(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))


FAULTS = [
    Office.kill_a_proxy,
    Office.drain_a_proxy,
    Office.kill_backends,
    Office.restart_postgres,
    Office.crash_postgres,
    Office.promote_the_standby,
    Office.cut_the_link,
    Office.stall_the_link,
    Office.lose_every_packet,
    Office.use_up_descriptors,
]
