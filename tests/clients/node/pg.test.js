// Run by test_node.py, which names the proxy in the PG… variables.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import pg from "pg";

const pool = new pg.Pool();
after(() => pool.end());

test("reads only her rows and cells", async () => {
  const { rows } = await pool.query("SELECT name, credit, tags, profile FROM company ORDER BY id");
  assert.deepEqual(rows, [
    { name: "Alder", credit: "100.00", tags: ["wood", "north"], profile: { size: 5 } },
    { name: "Birch", credit: null, tags: ["wood"], profile: { size: 50 } },
  ]);
});

test("runs a named statement on many connections", async () => {
  const text = "SELECT name FROM employee WHERE company_id = ANY($1)";
  const keys = Array.from({ length: 60 }, (_, n) => (n % 3) + 1);
  const results = await Promise.all(keys.map((key) => pool.query({ name: "staff", text, values: [[key]] })));
  assert.deepEqual(
    results.map((result) => result.rowCount),
    keys.map((key) => [1, 2, 0][key - 1]),
  );
});

test("gets a result for each statement of a query", async () => {
  const results = await pool.query("SELECT count(*) FROM company; SELECT count(*) FROM employee");
  assert.deepEqual(results.map(({ rows }) => rows[0].count), ["2", "3"]);
});

test("saves a row with a masked cell", async () => {
  const update = "UPDATE company SET name = $1, credit = $2 WHERE id >= $3";
  const { rowCount, fields } = await pool.query(update, ["Silver Birch", null, 2]);
  assert.deepEqual({ rowCount, fields }, { rowCount: 1, fields: [] });
});

test("rolls back after a refusal, and goes on", async () => {
  const insert = "INSERT INTO employee (company_id, name) VALUES ($1, $2)";
  const client = await pool.connect();
  try {
    await client.query("BEGIN");
    await client.query(insert, [1, "Undone"]);
    await assert.rejects(client.query(insert, [3, "Finn"]), { code: "42501" });
    await assert.rejects(client.query("SELECT 1"), { code: "25P02" });
    await client.query("ROLLBACK");
    await client.query(insert, [1, "Eva"]);
  } finally {
    client.release();
  }
});

test("takes distinct ids", async () => {
  const take = () => pool.query("SELECT turnstile.next_id($1) AS id", ["company"]);
  const results = await Promise.all(Array.from({ length: 100 }, take));
  assert.equal(new Set(results.map(({ rows }) => BigInt(rows[0].id))).size, 100);
});
