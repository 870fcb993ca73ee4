-- Every table has the same columns, so that a name resolved to the wrong table still runs.
CREATE TABLE firm (
    id int PRIMARY KEY, owner int, team int, up int, n int, secret int, note varchar(20), flag boolean);
CREATE TABLE deal (LIKE firm INCLUDING INDEXES);
CREATE TABLE shift (LIKE firm, PRIMARY KEY (id)) PARTITION BY RANGE (id);
CREATE TABLE shift_early PARTITION OF shift FOR VALUES FROM (MINVALUE) TO (5);
CREATE TABLE shift_late PARTITION OF shift DEFAULT;
CREATE TABLE "Line Item" (LIKE firm INCLUDING INDEXES, FOREIGN KEY (up) REFERENCES deal ON DELETE CASCADE);
CREATE TABLE part (LIKE firm INCLUDING INDEXES, FOREIGN KEY (up) REFERENCES "Line Item" ON DELETE SET NULL);
CREATE TABLE memo (LIKE firm INCLUDING INDEXES);
CREATE INDEX ON deal (secret);
CREATE INDEX ON firm (note);

CREATE VIEW offer WITH (security_invoker) AS
SELECT d.id, d.owner, f.team, d.up, f.n, d.secret, f.note, d.flag
FROM deal d LEFT JOIN firm f ON f.id = d.up WHERE 12 / d.n > 3;

-- Not in the policy, though its conditions may read it.
CREATE TABLE audience (record int, who int);
INSERT INTO audience VALUES (2, 2), (3, 1), (6, 3);
