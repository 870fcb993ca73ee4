-- A freight firm, small enough to count by eye, with the shapes that trip a rewriter.
CREATE TABLE port (code text PRIMARY KEY, name text NOT NULL);
CREATE TABLE customer (
    id int PRIMARY KEY, name varchar(40) NOT NULL, port text REFERENCES port,
    agent_id int, office_id int, discount numeric(4, 1));
CREATE TABLE shipment (
    id int PRIMARY KEY, customer_id int REFERENCES customer, agent_id int, office_id int,
    cargo text, price numeric(10, 2), margin numeric(10, 2),
    sealed boolean NOT NULL DEFAULT false, details jsonb);
CREATE TABLE "Cargo Item" (
    "No" int PRIMARY KEY, "Shipment" int REFERENCES shipment ON DELETE CASCADE, "order" text, kilos int);
CREATE TABLE scan (id int, agent_id int, at date) PARTITION BY RANGE (at);
CREATE TABLE scan_old PARTITION OF scan FOR VALUES FROM (MINVALUE) TO ('2030-01-01');
CREATE TABLE scan_new PARTITION OF scan DEFAULT;
CREATE TABLE memo (id bigint PRIMARY KEY, body text);
CREATE TABLE receipt (id int PRIMARY KEY, total numeric);
CREATE VIEW costly AS SELECT id, cargo, price, margin FROM shipment WHERE price > 400;
CREATE FUNCTION with_duty(numeric) RETURNS numeric IMMUTABLE RETURN $1 * 1.1;
CREATE TABLE sequence (id int PRIMARY KEY, next_id int, tablename varchar(255) UNIQUE, tablenumber int UNIQUE);
CREATE TABLE registry (id int PRIMARY KEY, reg_id int UNIQUE, value text);

-- The policy lists none of these.
CREATE TABLE wage (agent_id int PRIMARY KEY, amount int);
CREATE SCHEMA attic;
CREATE TABLE attic.shipment (LIKE shipment);
CREATE VIEW all_shipments AS TABLE shipment;
CREATE FUNCTION top_wage() RETURNS int LANGUAGE sql AS 'SELECT max(amount) FROM public.wage';

INSERT INTO port VALUES ('BGO', 'Bergen'), ('TOS', 'Tromsø');
INSERT INTO customer VALUES
    (1, 'Alder', 'BGO', 1, 100, 1.5), (2, 'Birch', 'TOS', 2, 100, 2.5), (3, 'Cedar', 'BGO', 3, 200, 3.5),
    (4, 'Dogwood', NULL, 4, 300, 4.5), (5, 'Elm', 'TOS', NULL, NULL, NULL);
INSERT INTO shipment VALUES
    (1, 1, 1, 100, 'apples', 100, 10, false, '{"cold": true}'),
    (2, 1, 1, 100, 'bricks', 200, 20, true, NULL),
    (3, 2, 2, 100, 'copper', 300, 30, false, NULL),
    (4, 2, 2, 100, 'diamonds', 400, 40, true, NULL),
    (5, 3, 3, 200, 'engines', 500, 50, false, NULL),
    (6, 1, 3, 200, 'flour', 600, 60, false, NULL),
    (7, 4, 4, 300, 'gravel', 700, 70, false, NULL),
    (8, NULL, NULL, NULL, 'hay', 800, 80, false, NULL);
INSERT INTO "Cargo Item" SELECT id, id, 'crate of ' || cargo, id * 10 FROM shipment;
INSERT INTO scan VALUES (1, 1, '2029-06-01'), (2, 2, '2029-07-01'), (3, 1, '2031-01-01');
INSERT INTO memo VALUES (1, 'first'), (2, 'second');
INSERT INTO sequence VALUES
    (11, 100, 'customer', 1), (12, 100, 'shipment', 2), (13, 100, 'memo', 3), (14, 100, 'receipt', 4);
INSERT INTO registry VALUES (1, 235, '0');
INSERT INTO wage VALUES (1, 31337);
INSERT INTO attic.shipment (id, cargo, sealed) VALUES (1, 'ivory', false);
