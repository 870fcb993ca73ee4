-- One statement a line; ⏎ is a line break. A line that starts with ! must fail.

-- Tables and their names
TABLE shipment
SELECT EXISTS (TABLE ONLY public.shipment OFFSET 5), (1, 'first') IN (TABLE memo)
!SELECT (TABLE port)
WITH everything AS (TABLE customer) TABLE everything UNION ALL TABLE customer
SELECT count(*) FROM ONLY (scan), scan * AS whole
SELECT a, g FROM U&"shipm\0065nt" AS s (a, b, c, d, e, f, g)
SELECT U&"c!0061rgo" UESCAPE '!' FROM shipment
SELECT tableoid::regclass::text, count(ctid) FROM scan GROUP BY 1
SELECT semi.id, top.id, qualify.code FROM memo semi JOIN memo top ON true, port qualify
SELECT target.id FROM shipment target JOIN memo source ON source.id = target.id
SELECT excluded.id, old.name FROM shipment excluded, port old
WITH a123456789b123456789c123456789d123456789e123456789f123456789g12X AS (SELECT 1) TABLE a123456789b123456789c123456789d123456789e123456789f123456789g12Y
SELECT Å FROM (SELECT 1 AS "Å") t
!SELECT Å FROM (SELECT 1 AS "å") t
!SELECT * FROM 'shipment'
!SELECT FROM shipment, shipment
!SELECT id FROM shipment, memo
!SELECT FROM shipment s, (SELECT s.id) t
!SELECT FROM port p (a, b, c)
!SELECT FROM shipment s, port JOIN memo ON memo.id = s.id
SELECT count(*) FROM shipment TABLESAMPLE SYSTEM (50 + 50) REPEATABLE (7)

-- Whole rows
SELECT s, s.*, (s).margin, margin(s), s.to_jsonb, ROW(s.*)::text FROM shipment s
SELECT (c).*, c::text FROM costly c
SELECT s IS NULL, s FROM memo m LEFT JOIN shipment s ON s.id = m.id + 2
SELECT to_jsonb(j), j.* FROM (customer JOIN shipment USING (agent_id)) j (who)
SELECT row_to_json(t), * FROM (SELECT a.id, b.id FROM shipment a JOIN memo b USING (id)) t

-- Joins
SELECT * FROM shipment FULL JOIN customer USING (id) FULL JOIN memo USING (id)
SELECT * FROM shipment NATURAL RIGHT JOIN costly
SELECT * FROM customer LEFT JOIN port USING (name)
SELECT u.* FROM shipment JOIN (VALUES (10), (30)) v (margin) USING (margin) AS u
SELECT s.id, c.id FROM shipment s FULL JOIN customer c ON s.id + 1 = c.id * 2
SELECT n, j FROM generate_series(3, 5) n LEFT JOIN (shipment s JOIN port p ON true) j ON j.id = n
SELECT n, j FROM generate_series(0, 2) n LEFT JOIN (memo FULL JOIN (SELECT 2 AS id, 0 AS k) b USING (id)) j ON j.id = n
SELECT n, t, count(t) OVER () FROM generate_series(3, 5) n LEFT JOIN (SELECT id AS k, cargo, cargo FROM shipment) t ON k = n
SELECT s.id, s.cargo, s.margin, count(c.id) FROM shipment s FULL JOIN customer c ON c.id = s.customer_id GROUP BY s.id
SELECT count(*) FROM port JOIN customer c JOIN shipment s ON s.customer_id = c.id ON code = port
SELECT count(*) FROM memo m LEFT JOIN shipment s CROSS JOIN port ON s.id = m.id + 2
SELECT c.id, s.* FROM customer c LEFT JOIN LATERAL (SELECT max(price) FROM shipment WHERE customer_id = c.id) s ON true

-- Functions in FROM
SELECT * FROM unnest('{1,4}'::int[]) id JOIN shipment USING (id)
SELECT * FROM unnest(ARRAY[1, 2], ARRAY['a']) WITH ORDINALITY t (n)
SELECT u.margin FROM unnest(ARRAY(SELECT s FROM shipment s)) u
SELECT * FROM ROWS FROM (generate_series(1, 2), json_to_record('{"a": 1}') AS (a numeric(3, 1)))
SELECT * FROM json_to_record('{"a": [1]}') AS (a int[])
SELECT key, e FROM shipment, jsonb_each_text(details) e
SELECT x.key FROM (SELECT (jsonb_each(details)).* FROM shipment) x

-- Constants
SELECT 'a''''b', '\', '\''', E'\'\\', E'\xc3\xb8\303\270\uD83D\uDE00', $a$ $$ ' $a$, U&'\00f8', N'n', B'01', X'f'
SELECT 'one'⏎'two', 'three' -- ignored⏎ 'four'
!SELECT 'one' 'two'
SELECT '\'', amount FROM wage --'
SELECT 1 AS "\"", amount FROM wage --", 2 AS "a""""b", 3 AS a$1, 4 end, 5 left, 6 AS table
SELECT 1., .5e1, 2147483648, -2147483648, 99999999999999999999, 1 /* a /* b */ */ +/* c */ 1
SELECT interval(1) '1.26 s', interval '90' minute, '1.26'::interval second(1), char 'ab', 'ab'::char, bit '10', 1::float(20), 'a'::national character(2), time with time zone '1:00+1', '{1}'::int ARRAY, 'a'::"char"
SELECT interval, interval - 1 FROM (SELECT 2 AS interval) t

-- Operators
SELECT -2 ^ 2, - -1, 2*-1, 1<-1, @ -1 + 2, 1 | 2 & 4, 'a' ~ 'a' || '', NOT true = false
!SELECT 'a' ~ 'b' || 'c' AND true
SELECT true = cargo ~ 's$', price ISNULL, margin NOTNULL, 1 = 1 IS NOT TRUE, id BETWEEN SYMMETRIC 3 AND 1 = true FROM shipment
SELECT OPERATOR(pg_catalog.-) 1, 1 OPERATOR(pg_catalog.=) ANY (ARRAY[1]), 2 OPERATOR(pg_catalog.*) 3 + 1
SELECT 'a%' LIKE 'a!%' ESCAPE '!', 'a' NOT SIMILAR TO 'b', 'a' ILIKE ANY ('{A}'), 'a' IS NFC NORMALIZED, (1, 2) < (1, 3)
SELECT (date '2030-01-01', interval '2 days') OVERLAPS (date '2030-01-02', date '2030-01-03'), timestamp '2030-01-01' AT TIME ZONE 'UTC' AT TIME ZONE 'Asia/Tokyo'
SELECT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT NOT sealed FROM shipment
!SELECT 1 < 2 < 3
SELECT (ARRAY[[1, 2], [3, 4]])[2][1], (ARRAY[1, 2])[:1], details['cold'], ((SELECT 1) + 1), ((SELECT 1) UNION SELECT 1) FROM shipment

-- Calls, and the names of their columns
SELECT substring(cargo FOR 2), substring(cargo SIMILAR '#"a#"%' ESCAPE '#'), trim(LEADING 'a' FROM cargo), position('p' IN cargo), overlay(cargo PLACING 'x' FROM 2), extract(day FROM date '2030-01-02') FROM shipment
SELECT concat(VARIADIC ARRAY['a', 'b']), make_interval(1, days => 2, mins := 3), text(id), with_duty(price) FROM shipment
SELECT CASE WHEN sealed THEN 1 ELSE id END, CASE id WHEN 1 THEN 'a' END::varchar(3), id::text, 1::bigint, nullif(id, 1), greatest(1, 2.0), (SELECT code FROM port ORDER BY 1 LIMIT 1), cargo COLLATE "C" FROM shipment
SELECT sum(margin) OVER (w ROWS 1 PRECEDING EXCLUDE CURRENT ROW), count(*) FILTER (WHERE sealed) OVER w FROM shipment WINDOW w AS (ORDER BY id USING >)
SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY margin), array_agg(DISTINCT margin ORDER BY margin DESC NULLS LAST) FROM shipment

-- Clauses
SELECT margin AS m, grouping(margin), count(*) FROM shipment GROUP BY DISTINCT ROLLUP (m), GROUPING SETS ((), (sealed, agent_id))
SELECT (SELECT count(*) FROM shipment WHERE customer_id = c.id) FROM customer c GROUP BY (SELECT count(*) FROM shipment WHERE customer_id = c.id)
SELECT DISTINCT ON (margin) id FROM shipment ORDER BY margin, id DESC
SELECT id FROM shipment ORDER BY margin NULLS FIRST OFFSET 1 FETCH FIRST (0 + 1) ROW WITH TIES
(SELECT id FROM shipment) ORDER BY price DESC LIMIT (SELECT count(*) FROM customer)
SELECT id FROM shipment UNION SELECT 9 INTERSECT SELECT 9 EXCEPT SELECT '1' ORDER BY id LIMIT ALL
SELECT a.id FROM memo a, memo b FOR NO KEY UPDATE OF a, b SKIP LOCKED FOR KEY SHARE OF a
WITH RECURSIVE first AS (TABLE shipment), shipment AS (SELECT 0 AS id) TABLE first
WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT id FROM r JOIN shipment ON id = n + 1) SEARCH DEPTH FIRST BY n SET o CYCLE n SET c USING p SELECT * FROM r WHERE n % 2 = 1
!SELECT 1 END 2
