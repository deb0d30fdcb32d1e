CREATE FUNCTION chimatch.explain(match text, catalogue text, id anycompatible)
RETURNS TABLE (tuple text, chi double precision, hypothesis text, prior double precision,
               likelihood double precision, posterior double precision, p_object double precision)
LANGUAGE sql STRICT ROWS 10
SET search_path = pg_catalog, pg_temp
AS $$
    SELECT * FROM jsonb_to_recordset(chimatch._ask('explain', jsonb_build_array(match, catalogue, id::text)))
        AS e(tuple text, chi float8, hypothesis text, prior float8, likelihood float8, posterior float8, p_object float8)
$$;
COMMENT ON FUNCTION chimatch.explain IS
    'One source''s tuples in a result, and each hypothesis with its prior, likelihood and posterior.';

CREATE FUNCTION chimatch.purity(
    match text, at_cut double precision, catalogues text[] DEFAULT NULL, probability text DEFAULT NULL
) RETURNS TABLE (cut double precision, tuples bigint, purity double precision, completeness double precision)
LANGUAGE sql ROWS 1
BEGIN ATOMIC
    SELECT * FROM jsonb_to_recordset(chimatch._ask('purity', jsonb_build_array(match, at_cut, catalogues, probability)))
        AS p(cut float8, tuples bigint, purity float8, completeness float8)
    WHERE num_nulls(match, at_cut) = 0;
END;
COMMENT ON FUNCTION chimatch.purity IS
    'The expected purity and completeness of a sub-match''s rows with a probability of at_cut or more.';

CREATE FUNCTION chimatch.cut_for_purity(
    match text, wanted double precision, catalogues text[] DEFAULT NULL, probability text DEFAULT NULL
) RETURNS TABLE (cut double precision, tuples bigint, purity double precision, completeness double precision)
LANGUAGE sql ROWS 1
BEGIN ATOMIC
    SELECT *
    FROM jsonb_to_recordset(chimatch._ask('cut_for_purity', jsonb_build_array(match, wanted, catalogues, probability)))
        AS p(cut float8, tuples bigint, purity float8, completeness float8)
    WHERE num_nulls(match, wanted) = 0;
END;
COMMENT ON FUNCTION chimatch.cut_for_purity IS 'The lowest cut in probability that gives the wanted purity, if any does.';

CREATE FUNCTION chimatch.check_chance(match text, catalogue text DEFAULT NULL, by_arcsec double precision DEFAULT NULL)
RETURNS TABLE (catalogues text[], shifted text, shift_arcsec double precision, counted bigint, predicted double precision)
LANGUAGE sql ROWS 3
BEGIN ATOMIC
    SELECT * FROM jsonb_to_recordset(chimatch._ask('check_chance', jsonb_build_array(match, catalogue, by_arcsec)))
        AS c(catalogues text[], shifted text, shift_arcsec float8, counted bigint, predicted float8)
    WHERE match IS NOT NULL;
END;
COMMENT ON FUNCTION chimatch.check_chance IS
    'Shifts a catalogue north, matches again, and gives the chance tuples counted and predicted. Publishes nothing.';
