-- The views and functions that may use the table of counters ($1), and whether Postgres may run one
-- of them unasked. Postgres records nothing about what a function's body uses, so go by the names in it.
WITH RECURSIVE sources AS MATERIALIZED (
    SELECT p.oid, p.proname, lower(p.prosrc COLLATE "default") AS text
    FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
    WHERE p.oid >= 16384 AND n.nspname <> 'turnstile' AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e')
), users (class, oid, name) AS (
    SELECT 'pg_class'::regclass, oid, relname FROM pg_class WHERE oid = $1
    UNION
    SELECT next.* FROM users u, lower(u.name::text COLLATE "default") lowered, LATERAL (
        SELECT 'pg_proc'::regclass, s.oid, s.proname FROM sources s
        WHERE strpos(s.text, lowered) > 0
          AND s.text ~ (E'(?<!\\w)' || regexp_replace(lowered, E'\\W', E'\\\\\\&', 'g') || E'(?!\\w)')
        UNION ALL
        SELECT d.classid::regclass, p.oid, p.proname FROM pg_depend d JOIN pg_proc p ON p.oid = d.objid
        WHERE (d.refclassid, d.refobjid, d.classid) = (u.class, u.oid, 'pg_proc'::regclass)
        UNION ALL
        SELECT 'pg_class'::regclass, c.oid, c.relname
        FROM pg_depend d JOIN pg_rewrite r ON r.oid = d.objid JOIN pg_class c ON c.oid = r.ev_class
        WHERE (d.refclassid, d.refobjid, d.classid) = (u.class, u.oid, 'pg_rewrite'::regclass)
          AND r.ev_type = '1' AND c.relkind = 'v') next
)
SELECT ARRAY(SELECT oid FROM users) AS users, EXISTS (
    SELECT FROM users u JOIN pg_depend d ON (d.refclassid, d.refobjid) = (u.class, u.oid)
    WHERE CASE d.classid
        WHEN 'pg_rewrite'::regclass THEN (SELECT ev_type <> '1' FROM pg_rewrite WHERE oid = d.objid)
        -- A trigger, default, constraint, operator or the like.
        ELSE u.class = 'pg_proc'::regclass AND d.classid <> 'pg_proc'::regclass
    END) AS is_used_unasked
