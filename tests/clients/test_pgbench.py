import psycopg
import pytest

import rig

TABLES = """[tables]
pgbench_accounts = { visible = "aid % 2 = 0" }
pgbench_branches = { security = "open" }
pgbench_tellers = { security = "open" }
pgbench_history = { security = "open" }
"""
RIGHTS = """[roles.seller.tables]
pgbench_accounts = { read = "all", update = "all" }
"""


@pytest.fixture(scope="module", autouse=True)
def initialized_under_bypass(site):
    site.run("pgbench", "--initialize", bypass=True)
    site.proxy.apply(site.policy.replace("[tables]\n", TABLES).replace("[roles.seller.tables]\n", RIGHTS))
    rig.wait_for(lambda: accounts_seen(site), "the new policy")


def accounts_seen(site):
    try:
        with psycopg.connect(site.url) as db:
            return db.execute("SELECT count(*) FROM pgbench_accounts").fetchone()[0]
    except psycopg.ProgrammingError:
        return None


def test_she_sees_half_of_what_was_loaded(site):
    assert site.stored("SELECT count(*) FROM pgbench_accounts") == [(100_000,)]
    assert accounts_seen(site) == 50_000


@pytest.mark.parametrize("protocol", ["simple", "extended", "prepared"])
@pytest.mark.parametrize(
    ("script", "logged"), [("tpcb-like", 100), ("simple-update", 100), ("select-only", 0)]
)
def test_built_in_script(site, script, logged, protocol):
    [(before,)] = site.stored("SELECT count(*) FROM pgbench_history")
    report = site.run("pgbench", f"--builtin={script}", f"--protocol={protocol}", "-c4", "-t25")
    assert "actually processed: 100/100" in report
    assert site.stored("SELECT count(*) FROM pgbench_history") == [(before + logged,)]
    balances = "SELECT aid, abalance FROM pgbench_accounts WHERE abalance <> 0 ORDER BY aid"
    in_reach = """SELECT aid, sum(delta) FROM pgbench_history WHERE aid % 2 = 0
                  GROUP BY aid HAVING sum(delta) <> 0 ORDER BY aid"""
    assert site.stored(balances) == site.stored(in_reach)
