-- The first element of a batch is null, or else a problem for _value to raise.

CREATE FUNCTION chimatch.pairs(
    "left" text, "right" text, region text DEFAULT NULL, completeness double precision DEFAULT 0.9973
) RETURNS TABLE (left_id text, right_id text, separation_arcsec double precision, chi double precision)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT unnest(batch[2]::text[]), unnest(batch[3]::text[]),
           chimatch._float_of_bits(unnest(batch[4]::bigint[])), chimatch._float_of_bits(unnest(batch[5]::bigint[]))
    FROM chimatch._stream('pairs', jsonb_build_array("left", "right", region, completeness)) AS batch
    WHERE chimatch._value(batch[1]) IS NULL AND num_nulls("left", "right", completeness) = 0;
END;
COMMENT ON FUNCTION chimatch.pairs IS
    'The pairs of two catalogues that pass the chi test, optionally within a region written as a footprint.';

CREATE FUNCTION chimatch.candidates(
    catalogue text, source chimatch.source, completeness double precision DEFAULT 0.9973,
    max_error_arcsec double precision DEFAULT NULL
) RETURNS TABLE (id text, separation_arcsec double precision, chi double precision)
LANGUAGE sql STABLE ROWS 3
BEGIN ATOMIC
    SELECT unnest(batch[2]::text[]),
           chimatch._float_of_bits(unnest(batch[3]::bigint[])), chimatch._float_of_bits(unnest(batch[4]::bigint[]))
    FROM chimatch._stream('candidates', jsonb_build_array(catalogue, source, completeness, max_error_arcsec)) AS batch
    WHERE chimatch._value(batch[1]) IS NULL AND num_nulls(catalogue, completeness) = 0;
END;
COMMENT ON FUNCTION chimatch.candidates IS
    'A catalogue''s sources that pass the chi test with one position, best first, through its q3c index.';

CREATE FUNCTION chimatch.left_out(match text) RETURNS TABLE (catalogue text, id text, reason text)
LANGUAGE sql STABLE STRICT
BEGIN ATOMIC
    SELECT bad.catalogue, CASE WHEN bad.reason <> 'missing id' THEN bad.id END, bad.reason
    FROM (SELECT batch FROM chimatch._stream('left_out', jsonb_build_array(match)) AS batch
          WHERE chimatch._value(batch[1]) IS NULL) AS sound,
         unnest(batch[2]::text[], batch[3]::text[], batch[4]::text[]) AS bad(catalogue, id, reason);
END;
COMMENT ON FUNCTION chimatch.left_out IS 'The rows of a match''s catalogues that cannot take part, and why.';
