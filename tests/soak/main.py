"""Several users read and write through two proxies, and every answer is checked."""

import argparse
import logging
import os
import random
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import clerks
import rig
from office import FAULTS, PATIENCE, Office, descriptors

SAMPLES = 40
# From the second quarter of a steady run to the last.
MOST_GROWTH = 1.1


def faults(office: Office, wanted: argparse.Namespace) -> list[str]:
    chosen = [fault for fault in FAULTS if not wanted.only or fault.__name__ in wanted.only]
    slowest: dict[str, float] = {}
    for _ in range(wanted.rounds):
        for fault in random.sample(chosen, len(chosen)):
            name = fault.__name__
            time.sleep(random.uniform(0.5, 1.5))
            print(name, file=sys.stderr)
            fault(office)
            ended = time.monotonic()
            try:
                office.wait_until_all_are_served()
            except TimeoutError:
                return [f"{name}: some clerks were not served again within {PATIENCE} s"]
            slowest[name] = max(slowest.get(name, 0), time.monotonic() - ended)
    for name, seconds in sorted(slowest.items()):
        print(f"{name}: {wanted.rounds} times, all served again within {seconds:.1f} s")
    return []


def sample(office: Office) -> dict[str, int]:
    pids = [proxy.process.pid for proxy in office.proxies if proxy.process]
    return {
        "KiB in the proxies": sum(map(rig.memory, pids)),
        "descriptors": sum(map(descriptors, pids)),
        "backends": office.backends(),
    }


def steady(office: Office, wanted: argparse.Namespace) -> list[str]:
    samples = []
    for _ in range(SAMPLES):
        time.sleep(wanted.minutes * 60 / SAMPLES)
        samples.append(sample(office))
        print(samples[-1], file=sys.stderr)
    problems = [f"errors without a fault: {clerk.errors}" for clerk in office.clerks if clerk.errors]
    size = SAMPLES // 4
    for name in samples[0]:
        quarters = [median(one[name] for one in samples[at : at + size]) for at in range(0, SAMPLES, size)]
        print(f"{name}, median of each quarter: {quarters}")
        if quarters[3] > quarters[1] * MOST_GROWTH + 2:
            problems.append(f"the number of {name} grew")
    return problems


def conclude(office: Office) -> list[str]:
    office.stop.set()
    staff, give_up = office.clerks, time.monotonic() + PATIENCE
    for clerk in staff:
        clerk.join(max(0, give_up - time.monotonic()))
    print(
        f"{len(staff)} clerks, {sum(clerk.sessions for clerk in staff):,} sessions, "
        f"{sum(clerk.calls for clerk in staff):,} calls, "
        f"{sum(len(clerk.saved) + sum(clerk.saved.values()) for clerk in staff):,} acknowledged writes, "
        f"{sum(len(clerk.ids) for clerk in staff):,} ids"
    )
    print(f"errors that clerks saw: {dict(sum((clerk.errors for clerk in staff), Counter()).most_common())}")
    print(f"longest call: {max(clerk.longest_call for clerk in staff):.1f} s")
    with office.pair.direct() as db:
        problems = clerks.audit(staff, db)
    problems += [f"a call of {clerk.user} never returned" for clerk in staff if clerk.is_alive()]
    logs = [line for proxy in office.proxies for line in proxy.log.read_text().splitlines()]
    return problems + [line for line in logs if "panicked" in line or rig.PASSWORD in line]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tests/soak/run", description=__doc__)
    modes = parser.add_subparsers(required=True)
    broken = modes.add_parser("faults", help="while things break")
    broken.add_argument("--rounds", type=int, default=5, help="of every fault (default: %(default)s)")
    broken.add_argument("--only", nargs="+", choices=[fault.__name__ for fault in FAULTS])
    broken.set_defaults(mode=faults, pause=0.05)
    calm = modes.add_parser("steady", help="while memory and connections are sampled")
    calm.add_argument("--minutes", type=float, default=20, help="(default: %(default)s)")
    calm.set_defaults(mode=steady, pause=0.5)
    for mode in (broken, calm):
        mode.add_argument("--pause", type=float, default=mode.get_default("pause"), help="between calls")
    return parser.parse_args()


def main() -> int:
    wanted = arguments()
    logging.getLogger("psycopg").setLevel(logging.ERROR)
    # So that the servers are stopped then too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(rig.workspace())
        office = Office(Path(os.environ["PG_BIN"]), folder, cleanup, wanted.pause)
        office.wait_until_all_are_served()
        problems = wanted.mode(office, wanted) + conclude(office)
    print("\n".join(problems[:20]) or "nothing was lost, repeated, leaked or left hanging")
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
