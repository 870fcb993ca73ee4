import pytest

import rig

# Turnstile's own tables change as it logs the dump.
APPLICATION = "--exclude-schema=turnstile"


def statements(dump):
    """Without the lines that hold a random key."""
    return [line for line in dump.splitlines() if not line.startswith((r"\restrict", r"\unrestrict"))]


@pytest.mark.parametrize("options", [[], ["--inserts"], ["--table=company"]])
def test_a_dump_under_bypass_is_the_direct_one(site, options):
    direct = rig.execute(site.programs / "pg_dump", APPLICATION, *options, site.direct_url)
    assert "Cedar" in direct
    assert statements(site.run("pg_dump", APPLICATION, *options, bypass=True)) == statements(direct)


def test_a_parallel_dump_restores(site, server, tmp_path):
    site.run("pg_dump", APPLICATION, "--format=directory", "--jobs=2", f"--file={tmp_path}/dump", bypass=True)
    copy = server.create_database("restored")
    rig.execute(site.programs / "pg_restore", "--dbname", copy, tmp_path / "dump")
    assert rig.execute(site.programs / "psql", "-XAtc", "SELECT sum(credit) FROM company", copy) == "600.00\n"


def test_a_restricted_user_cannot_dump_what_is_hidden(site):
    with pytest.raises(RuntimeError) as refusal:
        site.run("pg_dump", APPLICATION)
    assert "Cedar" not in str(refusal.value)
