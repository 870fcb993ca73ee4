"""Takes ids through three proxies and beside them while things break, then checks every id."""

import argparse
import logging
import os
import random
import sys
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import accumulate, pairwise
from pathlib import Path

import rig
from takers import Taken, value
from world import World

FAULTS = [
    World.kill_a_proxy,
    World.crash_postgres,
    World.lose_a_reply,
    World.promote_the_standby,
    World.restore_older_counters,
]


def inflict(world: World, faults: int, ids: int, give_up: float) -> Counter[str]:
    """Each kind of fault once in each round, in a random order, until there are enough of both."""
    inflicted: Counter[str] = Counter()
    world.wait_until_all_are_served()
    while time.monotonic() < give_up and (inflicted.total() < faults or total_ids(world) < ids):
        for fault in random.sample(FAULTS, len(FAULTS)):
            world.back_up_counters()
            time.sleep(random.uniform(0.1, 0.6))
            began = time.monotonic()
            fault(world)
            if (took := time.monotonic() - began) > 10:
                print(f"{fault.__name__} took {took:.0f} s", file=sys.stderr)
            inflicted[fault.__name__.replace("_", " ")] += 1
            world.wait_until_all_are_served()
        print(f"{inflicted.total()} faults, {total_ids(world):,} ids", file=sys.stderr)
    return inflicted


def total_ids(world: World) -> int:
    return sum(len(taken.ids) for taker in world.takers for taken in taker.taken)


def repeats(taken: list[Taken]) -> Iterator[str]:
    for lower, higher in pairwise(sorted((one.ids for one in taken), key=lambda ids: ids.start)):
        if lower.stop > higher.start:
            yield f"{lower} overlaps {higher}"


def disorder(taken: list[Taken]) -> Iterator[str]:
    """An ordered id must be higher than all that had been given when it was asked for."""
    given = sorted(taken, key=lambda one: one.given_at)
    highest = [0, *accumulate((one.ids.stop for one in given), max)]
    for one in taken:
        earlier = highest[bisect_left(given, one.asked_at, key=lambda other: other.given_at)]
        if one.ids.start < earlier:
            yield f"{one.ids} came after {earlier - 1}"


def holes(taken: list[Taken], db: rig.Connection, next_id: int) -> Iterator[str]:
    stored = {key for (key,) in db.execute("SELECT id FROM gapless")}
    yield from (f"{key} is a hole" for key in set(range(1, next_id)) - stored)
    yield from (f"{one.ids} was committed and lost" for one in taken if one.ids.start not in stored)


def check(world: World, counter: str) -> list[str]:
    taken = [one for taker in world.takers if taker.counter == counter for one in taker.taken]
    problems = list(repeats(taken))
    with world.direct() as db:
        next_id = value(db, "SELECT next_id FROM sequence WHERE tablename = %s", counter)
        problems += [f"{one.ids} is not reserved" for one in taken if one.ids.stop > next_id]
        if counter == "ordered":
            problems += disorder(taken)
        if counter == "gapless":
            problems += holes(taken, db, next_id)
    ids = sum(len(one.ids) for one in taken)
    print(
        f"{counter}: {ids:,} ids in {len(taken):,} requests, {next_id - 1:,} reserved, {len(problems)} wrong"
    )
    return [f"{counter}: {problem}" for problem in problems]


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/faults/run", description=__doc__)
    parser.add_argument("--faults", type=int, default=100, help="at least this many (default: %(default)s)")
    parser.add_argument(
        "--ids", type=int, default=10_000_000, help="at least this many (default: %(default)s)"
    )
    parser.add_argument("--minutes", type=float, default=15, help="give up after (default: %(default)s)")
    wanted = parser.parse_args()
    # It warns of each rollback that a fault cuts short.
    logging.getLogger("psycopg").setLevel(logging.ERROR)

    with ExitStack() as cleanup:
        world = World(Path(os.environ["PG_BIN"]), cleanup.enter_context(rig.workspace()), cleanup)
        started = time.monotonic()
        inflicted = inflict(world, wanted.faults, wanted.ids, started + wanted.minutes * 60)
        world.stop.set()
        for taker in world.takers:
            taker.join(60)
        problems = [
            problem for counter in ("cached", "ordered", "gapless") for problem in check(world, counter)
        ]

    errors = Counter(error for taker in world.takers for error in taker.errors)
    print(
        f"{inflicted.total()} faults in {time.monotonic() - started:.0f} s: {dict(sorted(inflicted.items()))}"
    )
    print(f"errors that callers saw: {dict(errors.most_common())}")
    print(f"longest call: {max(taker.longest_call for taker in world.takers):.1f} s")
    if any(taker.is_alive() for taker in world.takers):
        problems.append("a call never returned")
    if inflicted.total() < wanted.faults or total_ids(world) < wanted.ids:
        problems.append("the time ran out")
    print("\n".join(problems[:20]) or "no id was repeated")
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
