-- Ids, as far as Postgres makes them. Nothing here depends on the application's table, which
-- may therefore be created, altered and restored as if Turnstile were not there.

-- What the policy says about ids. `apply` writes the one row.
CREATE TABLE turnstile.id_settings (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    max_count bigint NOT NULL DEFAULT 1000000,
    sequence_schema name,
    -- The names of ordered and gapless counters, in lower case.
    uncached text[] NOT NULL DEFAULT '{}'
);
INSERT INTO turnstile.id_settings DEFAULT VALUES;

-- How far proxies have reserved each counter. It outlives a restore of the counters alone.
CREATE TABLE turnstile.id_marks (
    counter bigint PRIMARY KEY,
    reserved bigint NOT NULL,
    rewound_at timestamptz
);

-- The table of counters and its columns as they are spelled, or no row if there is none.
CREATE FUNCTION turnstile.sequence_table()
RETURNS TABLE (schema_name name, table_name name, id_column name, next_column name,
               name_column name, number_column name)
LANGUAGE plpgsql STABLE SECURITY DEFINER ROWS 1
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    SELECT n.nspname, c.relname, a.id::name, a.next_id::name, a.tablename::name, a.tablenumber::name
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    CROSS JOIN LATERAL (
        SELECT min(attname::text) FILTER (WHERE lower(attname) = 'id') AS id,
               min(attname::text) FILTER (WHERE lower(attname) = 'next_id') AS next_id,
               min(attname::text) FILTER (WHERE lower(attname) = 'tablename') AS tablename,
               min(attname::text) FILTER (WHERE lower(attname) = 'tablenumber') AS tablenumber
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0) a
    WHERE c.relname IN ('sequence', 'Sequence', 'SEQUENCE')
      AND c.relkind IN ('r', 'p') AND c.relpersistence <> 't'
      AND num_nulls(a.id, a.next_id, a.tablename, a.tablenumber) = 0
    ORDER BY n.nspname IS DISTINCT FROM (SELECT sequence_schema FROM turnstile.id_settings),
             n.nspname <> 'public', c.oid
    LIMIT 1;
END $$;

-- The table that a counter is named after, and its key if that is a single number.
-- A name that matches as it is spelled is found by an index, and spares the scan.
CREATE FUNCTION turnstile.counted_table(counter text, home name,
    OUT relation regclass, OUT key_column name, OUT key_type regtype)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    SELECT c.oid INTO relation
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relname = counter::name AND n.nspname = home AND c.relkind IN ('r', 'p');
    IF NOT FOUND THEN
        SELECT c.oid INTO relation
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p') AND c.relpersistence <> 't'
          AND n.nspname NOT IN ('pg_catalog', 'information_schema', 'turnstile')
          AND lower(counter COLLATE "default") IN (
              lower(c.relname::text COLLATE "default"),
              lower((n.nspname || '.' || c.relname) COLLATE "default"))
        ORDER BY n.nspname <> home, n.nspname <> 'public', c.oid
        LIMIT 1;
    END IF;
    SELECT a.attname, coalesce(nullif(t.typbasetype, 0), t.oid) INTO key_column, key_type
    FROM pg_index i
    JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0]
    JOIN pg_type t ON t.oid = a.atttypid
    WHERE i.indrelid = relation AND i.indisprimary AND i.indnkeyatts = 1 AND t.typcategory = 'N';
END $$;

-- The highest value that `next_id` may reach: one past the last id that fits both it and the key.
CREATE FUNCTION turnstile.id_ceiling(counter text, home name, counter_type regtype) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN least(
        CASE (SELECT coalesce(nullif(typbasetype, 0), oid) FROM pg_type WHERE oid = counter_type)
            WHEN 'smallint'::regtype THEN 32767
            WHEN 'integer'::regtype THEN 2147483647
            ELSE 9223372036854775807
        END,
        CASE (turnstile.counted_table(counter, home)).key_type
            WHEN 'smallint'::regtype THEN 32768
            WHEN 'integer'::regtype THEN 2147483648
        END);
END $$;

-- Makes this transaction wait for the disk and for any synchronous standby when it commits.
CREATE FUNCTION turnstile.commit_durably() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('synchronous_commit') NOT IN ('on', 'remote_apply') THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
END $$;

-- Decides one refill for the allocator, which holds the counter's row and stores `next_id` in it.
-- `stored` is the row's value, `reserved` the end of what this proxy has had, and `seen` the
-- last value that it saw. The block is all of `needed`, and of `spare` no more than leaves most
-- of what remains to others.
CREATE FUNCTION turnstile.claim_ids(counter_id bigint, stored bigint, ceiling bigint,
    reserved bigint, seen bigint, needed bigint, spare bigint,
    OUT outcome text, OUT next_id bigint, OUT rewound_at timestamptz)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    mark bigint;
    remaining numeric := greatest(ceiling::numeric - stored, 0);
BEGIN
    SELECT m.reserved, m.rewound_at INTO mark, rewound_at
    FROM turnstile.id_marks m WHERE m.counter = counter_id;
    mark := greatest(mark, reserved);
    next_id := stored;
    IF stored IS NULL AND mark IS NULL THEN
        outcome := 'unset';
    ELSIF stored IS NULL OR stored < mark THEN
        outcome := 'rewound';
        next_id := greatest(mark, seen);
        rewound_at := clock_timestamp();
    ELSIF abs(extract(epoch FROM clock_timestamp() - rewound_at)) < 1 THEN
        -- Another proxy may remember later ids than those that the counter was moved past.
        outcome := 'settling';
    ELSIF needed > remaining THEN
        outcome := 'short';
    ELSE
        outcome := 'reserved';
        next_id := stored + needed + least(spare, div(remaining - needed, 16));
    END IF;
    IF next_id IS DISTINCT FROM stored THEN
        PERFORM turnstile.commit_durably();
        INSERT INTO turnstile.id_marks VALUES (counter_id, next_id, rewound_at)
        ON CONFLICT (counter) DO UPDATE
        SET reserved = excluded.reserved, rewound_at = excluded.rewound_at;
    END IF;
END $$;

CREATE FUNCTION turnstile.check_count(count numeric) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    most bigint := (SELECT max_count FROM turnstile.id_settings);
BEGIN
    IF (count BETWEEN 1 AND most) IS NOT TRUE THEN
        RAISE invalid_parameter_value USING MESSAGE = format(
            'the number of ids must be between 1 and %s, not %s', most, coalesce(count::text, 'NULL'));
    END IF;
END $$;

-- Takes `count` ids from the real row, which stays locked until the transaction ends. From a
-- cached counter it takes up to `spare` more.
CREATE FUNCTION turnstile.take_from_row(name text, count bigint, spare bigint,
    OUT first_id bigint, OUT end_id bigint)
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    t record;
    counter_id bigint;
    spelled text;
    remaining numeric;
    counter_type regtype;
    mark bigint;
    is_stored boolean;
BEGIN
    PERFORM turnstile.check_count(count);
    SELECT * INTO t FROM turnstile.sequence_table();
    IF FOUND THEN
        EXECUTE format(
            'SELECT %3$I, %5$I::text, %4$I, pg_typeof(%4$I) FROM %1$I.%2$I
             WHERE lower(%5$I::text) = lower($1) ORDER BY %5$I::text <> $1, %3$I
             LIMIT 1 FOR NO KEY UPDATE',
            t.schema_name, t.table_name, t.id_column, t.next_column, t.name_column)
        INTO counter_id, spelled, first_id, counter_type USING name COLLATE "default";
    END IF;
    IF counter_id IS NULL THEN
        RAISE undefined_object USING MESSAGE = format('there is no counter named "%s"', name),
            HINT = 'Start one with: turnstile sequence add TABLE';
    END IF;

    SELECT reserved INTO mark FROM turnstile.id_marks WHERE counter = counter_id;
    IF first_id IS NULL AND mark IS NULL THEN
        RAISE object_not_in_prerequisite_state
        USING MESSAGE = format('counter "%s" has no value: its next_id is NULL', spelled),
            HINT = 'Set it with: turnstile sequence check --fix';
    ELSIF first_id IS NULL OR first_id < mark THEN
        first_id := mark;
        UPDATE turnstile.id_marks SET rewound_at = clock_timestamp() WHERE counter = counter_id;
    END IF;
    remaining := turnstile.id_ceiling(spelled, t.schema_name, counter_type)::numeric - first_id - count;
    IF remaining < 0 THEN
        RAISE sequence_generator_limit_exceeded
        USING MESSAGE = format('counter "%s" is used up: it cannot give %s more', spelled, count),
            HINT = 'Change the key and next_id to bigint.';
    END IF;
    end_id := first_id + count;
    IF spare > 0 THEN
        SELECT end_id + CASE WHEN lower(spelled) = ANY (uncached) THEN 0
                             ELSE least(spare, div(remaining, 16)) END
        INTO end_id FROM turnstile.id_settings;
    END IF;

    PERFORM turnstile.commit_durably();
    EXECUTE format('UPDATE %1$I.%2$I SET %3$I = $1 WHERE %4$I = $2 RETURNING %3$I = $1',
        t.schema_name, t.table_name, t.next_column, t.id_column)
    INTO is_stored USING end_id, counter_id;
    IF is_stored IS NOT TRUE THEN
        RAISE triggered_action_exception
        USING MESSAGE = format('a trigger or policy kept counter "%s" from being raised', spelled);
    END IF;
END $$;

-- The first of `count` ids. It runs as its owner, so that callers need no right to the table.
--
-- Each update of a row costs more than the last within a transaction. So one that takes many ids
-- singly gets growing blocks, kept in a local setting that a rollback undoes along with the row.
CREATE FUNCTION turnstile.next_id(name text, count bigint DEFAULT 1) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    slot text := 'turnstile.block_' || (hashtext(name) & 63);
    holder text := pg_current_xact_id() || ' ' || name;
    kept text[] := nullif(current_setting(slot, true), '');
    first_id bigint;
    end_id bigint;
    taken bigint := 0;
BEGIN
    IF count IS DISTINCT FROM 1 OR name IS NULL THEN
        RETURN (turnstile.take_from_row(name, count, 0)).first_id;
    ELSIF kept[1] = holder THEN
        first_id := kept[2];
        end_id := kept[3];
        taken := kept[4];
    END IF;
    IF first_id IS NOT DISTINCT FROM end_id THEN
        SELECT * INTO first_id, end_id
        FROM turnstile.take_from_row(name, 1, CASE WHEN taken < 128 THEN 0 ELSE taken / 16 END);
        -- Whoever reads `next_id - 1` from the row takes a block's last id for their own.
        end_id := greatest(end_id - 1, first_id + 1);
    END IF;
    kept := ARRAY[holder, (first_id + 1)::text, end_id::text, (taken + 1)::text];
    PERFORM set_config(slot, kept::text, true);
    RETURN first_id;
END $$;

-- Judges a client's UPDATE of a counter's row. Always NULL.
CREATE FUNCTION turnstile.check_raise(old bigint, new bigint, counter_id bigint DEFAULT NULL)
RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    t record;
    is_low boolean;
BEGIN
    IF $2 IS NOT DISTINCT FROM $1 THEN
        RETURN NULL;
    ELSIF ($2 > $1) IS NOT TRUE THEN
        RAISE check_violation USING MESSAGE = 'a counter''s next_id may only be raised';
    END IF;
    PERFORM turnstile.check_count($2::numeric - $1);
    IF $1 < (SELECT reserved FROM turnstile.id_marks WHERE counter = counter_id) THEN
        -- A refill may just have overtaken `old`. Postgres then judges the newer row as well.
        SELECT * INTO t FROM turnstile.sequence_table();
        EXECUTE format(
            'SELECT s.%3$I < m.reserved FROM %1$I.%2$I s, turnstile.id_marks m
             WHERE s.%4$I = $1 AND m.counter = $1',
            t.schema_name, t.table_name, t.next_column, t.id_column)
        INTO is_low USING counter_id;
    END IF;
    IF is_low THEN
        RAISE serialization_failure
        USING MESSAGE = 'the counter was set back below ids that are in use, and is being moved past them',
            HINT = 'Try again in a second.';
    END IF;
    PERFORM turnstile.commit_durably();
    RETURN NULL;
END $$;
