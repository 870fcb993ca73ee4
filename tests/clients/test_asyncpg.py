import asyncio
import io
from decimal import Decimal

import asyncpg
import pytest


def on_connection(site, work):
    async def connected():
        db = await asyncpg.connect(site.url)
        try:
            return await work(db)
        finally:
            await db.close()

    return asyncio.run(asyncio.wait_for(connected(), 60))


def test_introspects_an_array_of_enums(site):
    query = "SELECT name, credit, ARRAY[stage] FROM company WHERE stage = ANY($1::stage[]) ORDER BY id"
    rows = on_connection(site, lambda db: db.fetch(query, ["lead", "customer"]))
    assert list(map(tuple, rows)) == [("Alder", Decimal(100), ["customer"]), ("Birch", None, ["lead"])]


def test_a_prepared_statement_shows_only_its_own_parameters_and_columns(site):
    async def work(db):
        insert = await db.prepare("INSERT INTO company (name, owner_id) VALUES ($1, $2) RETURNING id")
        assert [parameter.name for parameter in insert.get_parameters()] == ["varchar", "int4"]
        assert [column.name for column in insert.get_attributes()] == ["id"]
        return [(await insert.fetchval(name, 1), name) for name in ("Elm", "Fir")]

    assert on_connection(site, work) == site.stored("SELECT id, name FROM company WHERE id > 3 ORDER BY name")


def test_executemany_is_all_or_nothing(site):
    insert = "INSERT INTO employee (company_id, name) VALUES ($1, $2)"
    with pytest.raises(asyncpg.InsufficientPrivilegeError):
        on_connection(site, lambda db: db.executemany(insert, [(1, "Eva"), (3, "Finn")]))
    on_connection(site, lambda db: db.executemany(insert, [(1, "Gro"), (2, "Hans")]))
    assert site.stored("SELECT name FROM employee WHERE id > 4 ORDER BY id") == [("Gro",), ("Hans",)]


def test_a_cursor(site):
    async def work(db):
        async with db.transaction():
            cursor = await db.cursor("SELECT name FROM employee ORDER BY id")
            await cursor.forward(1)
            return [[row["name"] for row in await cursor.fetch(1)] for _ in range(3)]

    assert on_connection(site, work) == [["Bo"], ["Britt"], []]


def test_copy_both_ways(site):
    async def work(db):
        await db.copy_records_to_table("employee", records=[(1, "Eva")], columns=["company_id", "name"])
        await db.copy_from_query("SELECT name FROM employee WHERE id > $1 ORDER BY id", 2, output=output)

    output = io.BytesIO()
    on_connection(site, work)
    assert output.getvalue() == b"Britt\nEva\n"


def test_a_timeout_cancels_the_query_and_keeps_the_connection(site):
    async def work(db):
        with pytest.raises(TimeoutError):
            await db.execute("SELECT pg_sleep(120)", timeout=0.3)
        return await db.fetchval("SELECT count(*) FROM company")

    assert on_connection(site, work) == 2


def test_its_pool_resets_connections(site):
    async def work():
        async with asyncpg.create_pool(site.url) as pool:
            count = "SELECT count(*) FROM employee WHERE company_id = $1"
            return await asyncio.gather(*(pool.fetchval(count, key) for key in [1, 2, 3] * 20))

    assert asyncio.run(work()) == [1, 2, 0] * 20
