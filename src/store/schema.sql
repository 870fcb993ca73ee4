CREATE SCHEMA IF NOT EXISTS turnstile;

CREATE TABLE turnstile.state (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    format integer NOT NULL,
    -- Gives an unknown user the same made-up salt on every proxy.
    login_secret bytea NOT NULL DEFAULT sha256(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid())),
    -- Where `init` found the table that holds the bypass flag.
    registry_schema name,
    -- Proxies watch these. They are random, so that a restore never looks like no change.
    policy_stamp uuid NOT NULL DEFAULT gen_random_uuid(),
    passwords_stamp uuid NOT NULL DEFAULT gen_random_uuid()
);
INSERT INTO turnstile.state (format) VALUES (0);

-- The highest version is in force.
CREATE TABLE turnstile.policies (
    version bigint PRIMARY KEY,
    applied_at timestamptz NOT NULL DEFAULT now(),
    applied_by text NOT NULL DEFAULT session_user,
    source text NOT NULL
);

CREATE TABLE turnstile.passwords (
    user_name text PRIMARY KEY,
    verifier text NOT NULL CHECK (verifier LIKE 'SCRAM-SHA-256$%'),
    changed_at timestamptz NOT NULL DEFAULT now()
);

CREATE FUNCTION turnstile.restamp() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format('UPDATE turnstile.state SET %I = DEFAULT WHERE only_row', TG_ARGV[0]);
    NOTIFY turnstile;
    RETURN NULL;
END $$;

CREATE TRIGGER restamp BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON turnstile.policies
EXECUTE FUNCTION turnstile.restamp('policy_stamp');
CREATE TRIGGER restamp BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON turnstile.passwords
EXECUTE FUNCTION turnstile.restamp('passwords_stamp');

CREATE TABLE turnstile.tickets (
    hash bytea PRIMARY KEY,
    user_name text NOT NULL,
    user_id text NOT NULL,
    issued_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz NOT NULL
);
CREATE INDEX ON turnstile.tickets (user_name);

-- Whoever knew the old password must not stay in by a ticket.
CREATE FUNCTION turnstile.end_tickets() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM turnstile.tickets WHERE user_name = OLD.user_name;
    RETURN NULL;
END $$;

CREATE TRIGGER end_tickets AFTER UPDATE OR DELETE ON turnstile.passwords
FOR EACH ROW EXECUTE FUNCTION turnstile.end_tickets();

CREATE TABLE turnstile.audit (
    id bigint GENERATED ALWAYS AS IDENTITY,
    at timestamptz NOT NULL,
    event text NOT NULL,
    user_name text NOT NULL,
    client text NOT NULL,
    statement text NOT NULL,
    sqlstate text,
    message text,
    PRIMARY KEY (event, id)
);

-- Every table that could hold the bypass flag, as it is spelled.
CREATE FUNCTION turnstile.registries()
RETURNS TABLE (schema_name name, table_name name, id_column name, value_column name)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT n.nspname, c.relname, id.attname, value.attname
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_attribute id ON id.attrelid = c.oid AND lower(id.attname) = 'reg_id'
    JOIN pg_attribute value ON value.attrelid = c.oid AND lower(value.attname) = 'value'
    WHERE lower(c.relname) = 'registry' AND c.relkind IN ('r', 'p') AND c.relpersistence <> 't'
    ORDER BY c.relname <> 'registry', c.oid
$$;

-- Whether row 235 holds 1, as a number or as text. In any doubt it does not.
CREATE FUNCTION turnstile.bypass_flag() RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    t record;
    is_set boolean;
BEGIN
    SELECT * INTO t FROM turnstile.registries()
    WHERE schema_name = (SELECT registry_schema FROM turnstile.state) LIMIT 1;
    IF FOUND THEN
        EXECUTE format(
            'SELECT bool_and((%I::text ~ $1) IS TRUE) FROM %I.%I WHERE %I = ''235''',
            t.value_column, t.schema_name, t.table_name, t.id_column)
        INTO is_set USING '^ *1([.]0*)? *$';
    END IF;
    RETURN is_set IS TRUE;
END $$;
