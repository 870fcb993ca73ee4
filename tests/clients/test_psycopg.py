from decimal import Decimal

import psycopg
import pytest
from psycopg.types.enum import EnumInfo
from psycopg.types.json import Jsonb


@pytest.fixture
def db(site):
    with psycopg.connect(site.url) as connection:
        yield connection


@pytest.mark.parametrize("binary", [False, True])
def test_a_query_stays_right_once_it_is_prepared(db, binary):
    query = "SELECT name, credit, tags, profile FROM company WHERE id = %s"
    for _ in range(4):
        assert [db.execute(query, [key], binary=binary).fetchone() for key in (1, 2, 3)] == [
            ("Alder", Decimal(100), ["wood", "north"], {"size": 5}),
            ("Birch", None, ["wood"], {"size": 50}),
            None,
        ]
        db.commit()
    db.execute(query, [1])
    db.rollback()
    assert db.execute(query, [3]).fetchall() == []


def test_a_masked_column_keeps_its_type(db):
    [credit] = db.execute("SELECT credit FROM company").description
    assert (credit.name, credit.type_display) == ("credit", "numeric(10,2)")


def test_executemany_returns_the_keys_that_were_filled_in(db, site):
    cursor = db.cursor()
    insert = "INSERT INTO company (name, owner_id, profile) VALUES (%s, 1, %s) RETURNING id, name"
    cursor.executemany(insert, [(f"New {n}", Jsonb({"n": n})) for n in range(20)], returning=True)
    returned = [result.fetchone() for result in cursor.results()]
    db.commit()
    assert len(returned) == 20
    assert sorted(returned) == site.stored("SELECT id, name FROM company WHERE id >= 500 ORDER BY id")


def test_a_refusal_inside_a_savepoint_spares_the_rest(db, site):
    with db.transaction():
        assert db.execute("UPDATE company SET name = upper(name)").rowcount == 2
        with pytest.raises(psycopg.errors.InsufficientPrivilege), db.transaction():
            db.execute("UPDATE company SET owner_id = 3, team_id = 2 WHERE id = %s", [1])
    assert site.stored("SELECT name FROM company ORDER BY id") == [("ALDER",), ("BIRCH",), ("Cedar",)]


def test_a_pipeline(db):
    with db.pipeline():
        taken = db.execute("SELECT turnstile.next_id(%s)", ["company"])
        counts = [db.execute("SELECT count(*) FROM employee WHERE company_id = %s", [n]) for n in (1, 2, 3)]
    assert taken.fetchone()[0] >= 500
    assert [cursor.fetchone()[0] for cursor in counts] == [1, 2, 0]


@pytest.mark.parametrize("withhold", [False, True])
def test_a_server_side_cursor(db, withhold):
    with db.cursor("staff", scrollable=True, withhold=withhold) as cursor:
        cursor.execute("SELECT name FROM employee WHERE id > %s ORDER BY id", [0])
        if withhold:
            db.commit()
        cursor.scroll(1)
        assert cursor.fetchall() == [("Bo",), ("Britt",)]


def test_binary_copy_both_ways(db):
    with db.cursor().copy("COPY employee (company_id, name) FROM STDIN (FORMAT BINARY)") as copy:
        copy.set_types(["int4", "text"])
        copy.write_row((1, "Eva"))
    with db.cursor().copy("COPY employee (name) TO STDOUT (FORMAT BINARY)") as copy:
        copy.set_types(["text"])
        assert sorted(copy.rows()) == [("Bo",), ("Britt",), ("Eva",), ("Åse",)]


def test_transaction_modes(db):
    db.isolation_level, db.read_only, db.deferrable = psycopg.IsolationLevel.SERIALIZABLE, True, True
    assert db.execute("SHOW transaction_isolation").fetchone() == ("serializable",)
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        db.execute("DELETE FROM employee")


def test_looks_up_a_type(db):
    assert EnumInfo.fetch(db, "stage").labels == ["lead", "customer"]


def test_hears_a_notification(db, site):
    db.execute("LISTEN changes")
    db.commit()
    with psycopg.connect(site.url) as other:
        other.execute("SELECT pg_notify('changes', %s)", ["it's new"])
    assert [heard.payload for heard in db.notifies(timeout=10, stop_after=1)] == ["it's new"]
