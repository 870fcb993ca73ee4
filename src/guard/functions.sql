-- What secured SQL calls. None of these reads a table or changes anything, and all are volatile
-- so that the planner never runs one for a row that does not exist.

CREATE FUNCTION turnstile.refuse(code text, message text) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE USING ERRCODE = code, MESSAGE = message;
END $$;

-- Fails a row with the message of every rule that it breaks. A rule that holds gives NULL.
CREATE FUNCTION turnstile.reject(table_name text, column_names text[], messages text[])
RETURNS boolean LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    message text := array_to_string(messages, ' ');
    first_column text := (array_remove(column_names, NULL))[1];
BEGIN
    IF first_column IS NULL THEN
        RAISE check_violation USING MESSAGE = message, TABLE = table_name;
    END IF;
    RAISE check_violation USING MESSAGE = message, TABLE = table_name, COLUMN = first_column;
END $$;

-- Hands a new row to the proxy, which runs the table's scripts on it. Always NULL.
CREATE FUNCTION turnstile.submit(
    table_name text, column_names text[], messages text[], row_names text[], cells text[])
RETURNS boolean LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    first_column text := (array_remove(column_names, NULL))[1];
    detail text := json_build_object(
        'row', json_object(row_names, cells), 'failed', array_remove(messages, NULL));
BEGIN
    IF first_column IS NULL THEN
        RAISE INFO USING ERRCODE = 'TSR01', MESSAGE = table_name, DETAIL = detail;
    ELSE
        RAISE INFO USING ERRCODE = 'TSR01', MESSAGE = table_name, DETAIL = detail, COLUMN = first_column;
    END IF;
    RETURN NULL;
END $$;

-- Gives back the name of a setting that is known only when the statement runs, if it may be read.
CREATE FUNCTION turnstile.readable_setting(name text, readable text) RETURNS text
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF lower(name COLLATE "C") !~ readable THEN
        RAISE insufficient_privilege USING MESSAGE = format('permission denied to read setting "%s"', name);
    END IF;
    RETURN name;
END $$;
