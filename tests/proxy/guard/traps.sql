-- Each of these fails if it is evaluated on shipment 4 ("diamonds"), its item, or the margin 30.
SELECT id FROM shipment WHERE id = 4 AND cargo::int = 1
SELECT "No" FROM "Cargo Item" WHERE 1 / ("No" - 4) = 0
SELECT id FROM shipment WHERE 1 / (margin - 30) = 0
SELECT id FROM shipment WHERE cargo LIKE 'diamond\'
SELECT cargo FROM (SELECT cargo FROM shipment LIMIT 99) t WHERE cargo LIKE 'diamond\'
SELECT cargo FROM shipment GROUP BY 1 HAVING count(*) > 5 OR cargo LIKE 'diamond\'
SELECT "No" FROM "Cargo Item" GROUP BY 1 HAVING 1 / ("No" - 4) = 0
SELECT * FROM (SELECT "No", 1 / ("No" - 4) AS x FROM "Cargo Item") t WHERE x = 0
SELECT t FROM (TABLE "Cargo Item") t WHERE 1 / ("No" - 4) = 0
SELECT * FROM (SELECT * FROM (TABLE "Cargo Item") a) b WHERE 1 / ("No" - 4) = 0
SELECT * FROM (SELECT DISTINCT * FROM "Cargo Item") t WHERE 1 / ("No" - 4) = 0
SELECT * FROM (SELECT 1 / ("No" - 4) AS x FROM "Cargo Item" GROUP BY 1) t WHERE x = 0
SELECT * FROM (SELECT "No", rank() OVER (PARTITION BY "No") FROM "Cargo Item") t WHERE 1 / ("No" - 4) = 0
SELECT * FROM (SELECT "No" FROM "Cargo Item" UNION ALL SELECT id FROM shipment) t WHERE 1 / ("No" - 4) = 0
WITH t (n) AS NOT MATERIALIZED (TABLE "Cargo Item") SELECT n FROM t a JOIN t b USING (n) WHERE 1 / (n - 4) = 0
SELECT id FROM memo WHERE id = 1 AND id IN (SELECT 1 / ("No" - 4) FROM "Cargo Item")
SELECT 1 WHERE 'diamonds!' LIKE ANY (SELECT cargo || '\' FROM shipment)
SELECT "No" FROM "Cargo Item" WHERE EXISTS (SELECT FROM memo WHERE id = 1 / ("No" - 4))
SELECT "No" FROM "Cargo Item" WHERE "No" = 4 AND (SELECT id FROM memo WHERE id < "No") = 1
SELECT x FROM "Cargo Item", LATERAL (VALUES (1 / ("No" - 4))) v (x) WHERE x = 1
SELECT "No" FROM "Cargo Item", LATERAL (SELECT WHERE 1 / ("No" - 4) = 1) v
SELECT "No" FROM "Cargo Item", LATERAL (WITH w AS (SELECT 1 / ("No" - 4) AS x) SELECT WHERE (SELECT x FROM w) = 1) v
SELECT n FROM "Cargo Item", generate_series(1, 1 / ("No" - 4)) n
SELECT id FROM memo LEFT JOIN "Cargo Item" ON "No" = id + 2 WHERE kilos > 0 AND 1 / ("No" - 4) < 1
SELECT id FROM memo LEFT JOIN "Cargo Item" ON "No" = id + 2 WHERE coalesce(1 / ("No" - 4), 0) = 0
SELECT id FROM memo LEFT JOIN (TABLE "Cargo Item") t ON "No" = id + 2 WHERE coalesce(1 / ("No" - 4), 0) = 0
SELECT id, "No" FROM memo FULL JOIN "Cargo Item" ON id = 1 / ("No" - 4)
SELECT id FROM costly WHERE 1 / (price - 700) > 0
SELECT max(1 / (id - 4)), count(*) FILTER (WHERE 1 / (id - 4) = 0) FROM shipment
SELECT id FROM shipment WHERE cargo = 'diamonds' AND price = (SELECT 1 / (count(*) - 2) FROM port)
