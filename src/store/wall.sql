-- The GRANT and REVOKE statements that bring the wall's role in step with the policy.
--   $1 the role   $2 listed relations   $3 relations that are only read   $4 the policy's own SQL
-- A walk from the listed relations finds all that Postgres may touch on the user's behalf.
-- `access` is what the role needs of a relation. With 'none' the walk only passes through it.
WITH RECURSIVE
spaces AS (
    SELECT oid, nspname, lower(nspname::text COLLATE "default") AS lowered FROM pg_namespace
    WHERE nspname !~ '^pg_' AND nspname NOT IN ('information_schema', 'turnstile')),
objects (class, oid, name, schema, schema_oid, kind, sql_name, acl) AS MATERIALIZED (
    SELECT 'pg_class'::regclass::oid, c.oid, lower(c.relname::text COLLATE "default"), s.lowered, s.oid,
           CASE c.relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END,
           format('%I.%I', s.nspname, c.relname), c.relacl
    FROM pg_class c JOIN spaces s ON s.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
    UNION ALL
    SELECT 'pg_proc'::regclass::oid, p.oid, lower(p.proname::text COLLATE "default"), s.lowered, s.oid, 'ROUTINE',
           format('%I.%I(%s)', s.nspname, p.proname, oidvectortypes(p.proargtypes)), p.proacl
    FROM pg_proc p JOIN spaces s ON s.oid = p.pronamespace),

-- Postgres records nothing about what a function's body uses, so go by the names in it.
sources (class, oid, text) AS MATERIALIZED (
    SELECT 'pg_proc'::regclass::oid, p.oid, lower(concat_ws(' ', p.prosrc, p.proconfig, s.nspname) COLLATE "default")
    FROM pg_proc p JOIN spaces s ON s.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang
    WHERE NOT p.prosecdef AND l.lanname NOT IN ('c', 'internal')
    UNION ALL
    SELECT 'pg_class'::regclass::oid, tgrelid, lower(replace(encode(tgargs, 'escape'), E'\\000', ' '))
    FROM pg_trigger WHERE tgnargs > 0
    UNION ALL
    SELECT 0, 0, lower($4)),
words AS MATERIALIZED (
    SELECT DISTINCT class, oid, regexp_split_to_table(' ' || text, '[^a-z0-9_]+') AS word FROM sources),
-- A name may hold any character, so it is looked up by its first word and then sought whole.
candidates AS MATERIALIZED (
    SELECT w.class, w.oid, o.class AS to_class, o.oid AS to_oid, o.kind, o.schema, o.name
    FROM words w JOIN objects o ON w.word = coalesce(substring(o.name FROM '[a-z0-9_]+'), '')),
mentions AS (
    SELECT class, oid, to_class, to_oid FROM candidates c JOIN sources s USING (class, oid)
    WHERE strpos(s.text, c.name) > 0 AND (oid <> 0 OR c.kind = 'ROUTINE')
      AND strpos(concat(s.text, ' ', lower(current_schemas(false)::text COLLATE "default")), c.schema) > 0),

-- What belongs to a relation and may call a function or name another relation.
parts (class, oid, relation, access) AS (
    SELECT 'pg_attrdef'::regclass::oid, oid, adrelid, 'read' FROM pg_attrdef
    UNION ALL SELECT 'pg_constraint'::regclass, oid, conrelid, 'none' FROM pg_constraint WHERE contype = 'c'
    UNION ALL SELECT 'pg_trigger'::regclass, oid, tgrelid, 'none' FROM pg_trigger WHERE NOT tgisinternal
    UNION ALL SELECT 'pg_class'::regclass, indexrelid, indrelid, 'none' FROM pg_index
    UNION ALL SELECT 'pg_policy'::regclass, oid, polrelid, 'read' FROM pg_policy
    UNION ALL
    SELECT 'pg_rewrite'::regclass, r.oid, c.oid,
           CASE WHEN c.reloptions::text ~ 'security_invoker=(t|on|y|1)' THEN 'write' ELSE 'none' END
    FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class),
edges (class, oid, to_class, to_oid, access) AS MATERIALIZED (
    SELECT *, 'write' FROM mentions
    UNION ALL
    SELECT 'pg_class'::regclass, p.relation, d.refclassid, d.refobjid, p.access
    FROM parts p JOIN pg_depend d ON (d.classid, d.objid) = (p.class, p.oid)
    WHERE d.refobjid <> p.relation
    UNION ALL  -- Bodies in standard SQL, and the functions of an aggregate.
    SELECT classid, objid, refclassid, refobjid, 'write'
    FROM pg_depend JOIN pg_proc p ON p.oid = objid
    WHERE classid = 'pg_proc'::regclass AND NOT p.prosecdef
    UNION ALL  -- Sequences that a column owns.
    SELECT refclassid, refobjid, classid, objid, 'read'
    FROM pg_depend JOIN pg_sequence ON seqrelid = objid WHERE classid = 'pg_class'::regclass
    UNION ALL  -- A write fires the triggers of partitions, and of the tables that it cascades to.
    SELECT 'pg_class'::regclass, inhparent, 'pg_class'::regclass, inhrelid, 'none' FROM pg_inherits
    UNION ALL
    SELECT 'pg_class'::regclass, confrelid, 'pg_class'::regclass, conrelid, 'none' FROM pg_constraint
    WHERE contype = 'f' AND (confupdtype IN ('c', 'n', 'd') OR confdeltype IN ('c', 'n', 'd'))),
reached (class, oid, access) AS (
    SELECT 0::oid, 0::oid, 'none'
    UNION SELECT 'pg_class'::regclass, to_regclass(name), 'write' FROM unnest($2::text[]) name
    UNION SELECT 'pg_class'::regclass, to_regclass(name), 'read' FROM unnest($3::text[]) name
    UNION SELECT e.to_class, e.to_oid, e.access FROM reached JOIN edges e USING (class, oid)),

used AS (
    SELECT o.*, r.access FROM reached r JOIN objects o USING (class, oid)
    WHERE r.access <> 'none' OR o.kind = 'ROUTINE'),
used_schemas (oid) AS (
    SELECT schema_oid FROM used
    UNION SELECT t.typnamespace FROM used u
          JOIN pg_attribute a ON a.attrelid = u.oid AND u.kind = 'TABLE' JOIN pg_type t ON t.oid = a.atttypid
    UNION SELECT extnamespace FROM pg_extension
    UNION SELECT oid FROM spaces WHERE nspname = ANY (current_schemas(false))
    UNION SELECT 'turnstile'::regnamespace),
wanted (kind, oid, sql_name, privilege) AS (
    SELECT kind, oid, sql_name, unnest(CASE
        WHEN kind = 'ROUTINE' THEN '{EXECUTE}'
        WHEN kind = 'SEQUENCE' AND access = 'write' THEN '{USAGE,SELECT,UPDATE}'
        WHEN kind = 'SEQUENCE' THEN '{USAGE}'
        WHEN access = 'write' THEN '{SELECT,INSERT,UPDATE,DELETE}'
        ELSE '{SELECT}'::text[] END)
    FROM used
    UNION SELECT 'SCHEMA', oid, oid::regnamespace::text, 'USAGE' FROM used_schemas),
held (kind, sql_name, privilege) AS (
    SELECT kind, sql_name, a.privilege_type
    FROM (SELECT kind, sql_name, acl FROM objects
          UNION ALL SELECT 'SCHEMA', oid::regnamespace::text, nspacl FROM pg_namespace) o,
         aclexplode(acl) a
    WHERE a.grantee = (SELECT oid FROM pg_roles WHERE rolname = $1)),
changes (verb, kind, sql_name, privilege) AS (
    -- The role need not be able to do what the login itself cannot.
    SELECT 'GRANT', kind, sql_name, privilege FROM wanted
    WHERE (SELECT array_agg(CASE kind
               WHEN 'TABLE' THEN has_table_privilege(who, oid, privilege)
               WHEN 'SEQUENCE' THEN has_sequence_privilege(who, oid, privilege)
               WHEN 'ROUTINE' THEN has_function_privilege(who, oid, privilege)
               ELSE has_schema_privilege(who, oid, privilege) END)
           FROM unnest(ARRAY[current_user, $1]) who) = '{t,f}'
    UNION ALL
    SELECT 'REVOKE', * FROM (TABLE held EXCEPT SELECT kind, sql_name, privilege FROM wanted) spare)
SELECT verb, lower(kind) || ' ' || sql_name AS object,
       format('%s %s ON %s %s %s %I', verb, string_agg(privilege, ', '), kind, sql_name,
              CASE verb WHEN 'GRANT' THEN 'TO' ELSE 'FROM' END, $1) AS statement
FROM changes GROUP BY verb, kind, sql_name ORDER BY verb, kind, sql_name
