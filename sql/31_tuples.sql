CREATE FUNCTION chimatch.chi(VARIADIC sources chimatch.source[]) RETURNS double precision
LANGUAGE sql IMMUTABLE STRICT COST 20000
RETURN (chimatch._ask('chi', jsonb_build_array(sources)) #>> '{}')::double precision;
COMMENT ON FUNCTION chimatch.chi IS 'The Mahalanobis distance of the sources from their weighted mean, not squared.';

CREATE FUNCTION chimatch.mean_position(VARIADIC sources chimatch.source[]) RETURNS chimatch.source
LANGUAGE sql IMMUTABLE STRICT COST 20000
RETURN jsonb_populate_record(NULL::chimatch.source, chimatch._ask('mean_position', jsonb_build_array(sources)));
COMMENT ON FUNCTION chimatch.mean_position IS 'The weighted mean position of the sources, with its error.';

CREATE FUNCTION chimatch.evidence(VARIADIC sources chimatch.source[]) RETURNS double precision
LANGUAGE sql IMMUTABLE STRICT COST 20000
RETURN (chimatch._ask('evidence', jsonb_build_array(sources)) #>> '{}')::double precision;
COMMENT ON FUNCTION chimatch.evidence IS 'The likelihood of n positions if they are one object, per arcsec^(2n - 2).';

CREATE FUNCTION chimatch.bayes_factor(VARIADIC sources chimatch.source[]) RETURNS double precision
LANGUAGE sql IMMUTABLE STRICT COST 20000
RETURN (chimatch._ask('bayes_factor', jsonb_build_array(sources)) #>> '{}')::double precision;
COMMENT ON FUNCTION chimatch.bayes_factor IS 'The Bayes factor of Budavari and Szalay (2008), for comparison.';

CREATE FUNCTION chimatch.threshold(n_sources integer, completeness double precision DEFAULT 0.9973)
RETURNS double precision
LANGUAGE sql IMMUTABLE STRICT COST 20000
RETURN (chimatch._ask('threshold', jsonb_build_array(n_sources, completeness)) #>> '{}')::double precision;
COMMENT ON FUNCTION chimatch.threshold IS 'The chi below which this share of real tuples of n sources lies.';

CREATE FUNCTION chimatch.search_radius(
    error_arcsec double precision, other_error_arcsec double precision,
    n_sources integer DEFAULT 2, completeness double precision DEFAULT 0.9973
) RETURNS double precision
LANGUAGE sql IMMUTABLE STRICT COST 20000
RETURN (chimatch._ask(
    'search_radius', jsonb_build_array(error_arcsec, other_error_arcsec, n_sources, completeness)) #>> '{}')::double precision;
COMMENT ON FUNCTION chimatch.search_radius IS
    'A radius in degrees for q3c_join that loses no match, from the largest 1-sigma major axis on each side.';

CREATE FUNCTION chimatch.fit_motion(
    sources chimatch.source[], epochs double precision[], at_epoch double precision DEFAULT NULL,
    OUT ra double precision, OUT "dec" double precision, OUT epoch double precision,
    OUT pmra double precision, OUT pmdec double precision, OUT covariance double precision[], OUT chi2 double precision
)
LANGUAGE sql IMMUTABLE COST 100000
BEGIN ATOMIC
    SELECT * FROM jsonb_to_record(chimatch._ask('fit_motion', jsonb_build_array(sources, epochs, at_epoch)))
        AS fit(ra float8, "dec" float8, epoch float8, pmra float8, pmdec float8, covariance float8[], chi2 float8)
    WHERE sources IS NOT NULL AND epochs IS NOT NULL;
END;
COMMENT ON FUNCTION chimatch.fit_motion IS
    'Position, motion in mas/yr, their 4 x 4 covariance and chi squared, from sources at three or more epochs.';
