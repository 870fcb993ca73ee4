"""Gives a fresh proxy a large input, a tenth of it, and one past the limit, and prints what each cost."""

import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import psycopg

import cases
import rig
import sites
from cases import Case, Client, Refused

# Address space that may be written to. Stacks count in full, though little of them is touched.
MOST_MEMORY = 4 << 30
MOST_CPU_SECONDS = 20
MOST_SECONDS = 120
# For ten times the input, unless the cost is too small to tell.
MOST_GROWTH = 25
NOTICEABLE_MILLISECONDS = 100
NOTICEABLE_MIB = 20


@dataclass
class Cost:
    outcome: str
    milliseconds: float
    mib: float

    def __str__(self) -> str:
        return f"{self.milliseconds:,.0f} ms, {self.mib:,.0f} MiB"


def cpu_milliseconds(pid: int) -> float:
    """Unlike the time on the clock, it leaves out Postgres and whatever else the machine does."""
    return time.clock_gettime(~pid << 3 | 2) * 1000


@contextmanager
def capped(proxy: rig.Turnstile) -> Iterator[int]:
    watchdog = threading.Timer(MOST_SECONDS, proxy.kill)
    try:
        proxy.serve()
        assert proxy.process
        pid = proxy.process.pid
        resource.prlimit(pid, resource.RLIMIT_DATA, (MOST_MEMORY, MOST_MEMORY))
        resource.prlimit(pid, resource.RLIMIT_CPU, (MOST_CPU_SECONDS, MOST_CPU_SECONDS))
        watchdog.start()
        yield pid
    finally:
        watchdog.cancel()
        proxy.kill()


def attempt(case: Case, client: Client, size: int) -> str:
    try:
        case.send(client, size)
    except psycopg.Error as error:
        return error.sqlstate or str(error).splitlines()[0]
    except Refused as refusal:
        return str(refusal)
    return "ok"


def measure(proxy: rig.Turnstile, case: Case, size: int) -> Cost:
    with capped(proxy) as pid, Client(proxy) as client:
        client.db.execute("SELECT 1")
        Path(f"/proc/{pid}/clear_refs").write_text("5")
        cpu, memory = cpu_milliseconds(pid), rig.memory(pid)
        outcome = attempt(case, client, size)
        try:
            cost = Cost(outcome, cpu_milliseconds(pid) - cpu, (rig.memory(pid, "VmHWM") - memory) / 1024)
            with Client(proxy) as other:
                other.db.execute("SELECT 1")
        except (OSError, IndexError, psycopg.Error):
            return Cost("the proxy died", 0, 0)
        return cost


def judge(name: str, small: Cost, large: Cost) -> list[str]:
    problems = [f"{name}: refused with {cost.outcome}" for cost in (small, large) if cost.outcome != "ok"]
    if large.milliseconds > max(NOTICEABLE_MILLISECONDS, small.milliseconds * MOST_GROWTH):
        problems.append(f"{name}: the time grows too fast")
    if large.mib > max(NOTICEABLE_MIB, small.mib * MOST_GROWTH):
        problems.append(f"{name}: the memory grows too fast")
    return problems


def try_case(proxy: rig.Turnstile, case: Case) -> list[str]:
    small, large = (measure(proxy, case, size) for size in (case.fits // 10, case.fits))
    problems, beyond = judge(case.name, small, large), ""
    if case.past:
        past = measure(proxy, case, case.past)
        beyond = f"{case.past:,}: {past.outcome}, {past}"
        if past.outcome != case.refusal:
            problems.append(f"{case.name}: {past.outcome} past the limit, and not {case.refusal}")
    print(f"| {case.name} | {case.fits:,} | {small} | {large} | {beyond} |", flush=True)
    return problems


def try_site(server: rig.Server, folder: Path, name: str, fits: int) -> list[str]:
    """The cost of starting a proxy and answering one query."""
    costs = []
    for size in (fits // 10, fits):
        proxy = sites.create(server, folder, **{name: size})
        with capped(proxy) as pid, Client(proxy) as client:
            client.db.execute("TABLE item")
            costs.append(Cost("ok", cpu_milliseconds(pid), rig.memory(pid, "VmHWM") / 1024))
    print(f"| Start with {name} | {fits:,} | {costs[0]} | {costs[1]} | |", flush=True)
    return judge(name, *costs)


def main(words: list[str]) -> int:
    def is_wanted(name: str) -> bool:
        return not words or any(word.lower() in name.lower() for word in words)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    problems = []
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(rig.workspace())
        server = rig.Server(Path(os.environ["PG_BIN"]), folder / "data", rig.unused_port())
        cleanup.callback(server.crash)
        server.create("fsync = off\njit = off\nmax_locks_per_transaction = 512\n")
        proxy = sites.create(server, folder)
        print("| Input | Size | A tenth of it | All of it | Past the limit |\n|---|---|---|---|---|")
        for case in cases.ALL:
            problems += try_case(proxy, case) if is_wanted(case.name) else []
        for name, fits in sites.LARGE.items():
            problems += try_site(server, folder, name, fits) if is_wanted(name) else []
    print("\n".join(problems) or "every limit held")
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
