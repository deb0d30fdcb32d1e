-- Bodies in the SQL standard's form are bound when they are created, so no search path can change them.

CREATE TYPE chimatch.source AS (
    ra double precision,
    "dec" double precision,
    err_major_arcsec double precision,
    err_minor_arcsec double precision,
    err_pa_deg double precision
);
COMMENT ON TYPE chimatch.source IS 'A position with its 1-sigma error ellipse.';
COMMENT ON COLUMN chimatch.source.ra IS 'Right ascension in degrees.';
COMMENT ON COLUMN chimatch.source."dec" IS 'Declination in degrees.';
COMMENT ON COLUMN chimatch.source.err_major_arcsec IS 'The semi-major axis.';
COMMENT ON COLUMN chimatch.source.err_minor_arcsec IS 'The semi-minor axis.';
COMMENT ON COLUMN chimatch.source.err_pa_deg IS 'The angle of the major axis, east of north.';

CREATE FUNCTION chimatch._one_sigma() RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 0.3934693402873666;
COMMENT ON FUNCTION chimatch._one_sigma IS 'Private. The probability within a 1-sigma ellipse.';

CREATE FUNCTION chimatch._source(
    convention text, ra double precision, "dec" double precision, figures double precision[],
    confidence double precision, systematic_arcsec double precision
) RETURNS chimatch.source
LANGUAGE sql IMMUTABLE STRICT COST 20000
RETURN jsonb_populate_record(NULL::chimatch.source, chimatch._ask(
    'source', jsonb_build_array(convention, ra, "dec", figures, confidence, systematic_arcsec)));
COMMENT ON FUNCTION chimatch._source IS 'Private. A source from the figures of any error convention.';

-- A sound 1-sigma circle or ellipse is already a source, and is spared the call into Python.
CREATE FUNCTION chimatch.circle(
    ra double precision, "dec" double precision,
    sigma_arcsec double precision,
    confidence double precision DEFAULT chimatch._one_sigma(), systematic_arcsec double precision DEFAULT 0
) RETURNS chimatch.source
LANGUAGE sql IMMUTABLE STRICT
RETURN CASE WHEN confidence = chimatch._one_sigma() AND systematic_arcsec = 0 AND abs(ra) <= 360 AND abs("dec") <= 90
                 AND sigma_arcsec > 0 AND sigma_arcsec < 1e6
            THEN ROW(ra, "dec", sigma_arcsec, sigma_arcsec, 0)::chimatch.source
            ELSE chimatch._source('circle', ra, "dec", ARRAY[sigma_arcsec], confidence, systematic_arcsec)
       END;
COMMENT ON FUNCTION chimatch.circle IS 'A source with a circular error of sigma in each direction.';

CREATE FUNCTION chimatch.radial(
    ra double precision, "dec" double precision,
    radius_arcsec double precision,
    confidence double precision DEFAULT chimatch._one_sigma(), systematic_arcsec double precision DEFAULT 0
) RETURNS chimatch.source
LANGUAGE sql IMMUTABLE STRICT
RETURN chimatch._source('radial', ra, "dec", ARRAY[radius_arcsec], confidence, systematic_arcsec);
COMMENT ON FUNCTION chimatch.radial IS 'A source with a total radial error, sqrt(2) times the error in each direction.';

CREATE FUNCTION chimatch.axes(
    ra double precision, "dec" double precision,
    east_arcsec double precision, north_arcsec double precision,
    confidence double precision DEFAULT chimatch._one_sigma(), systematic_arcsec double precision DEFAULT 0
) RETURNS chimatch.source
LANGUAGE sql IMMUTABLE STRICT
RETURN chimatch._source('axes', ra, "dec", ARRAY[east_arcsec, north_arcsec], confidence, systematic_arcsec);
COMMENT ON FUNCTION chimatch.axes IS 'A source with independent errors east and north.';

CREATE FUNCTION chimatch.ellipse(
    ra double precision, "dec" double precision,
    major_arcsec double precision, minor_arcsec double precision, pa_deg double precision,
    confidence double precision DEFAULT chimatch._one_sigma(), systematic_arcsec double precision DEFAULT 0
) RETURNS chimatch.source
LANGUAGE sql IMMUTABLE STRICT
RETURN CASE WHEN confidence = chimatch._one_sigma() AND systematic_arcsec = 0 AND abs(ra) <= 360 AND abs("dec") <= 90
                 AND minor_arcsec > 0 AND minor_arcsec <= major_arcsec AND major_arcsec < 1e6
                 AND pa_deg >= 0 AND pa_deg < 180
            THEN ROW(ra, "dec", major_arcsec, minor_arcsec, pa_deg)::chimatch.source
            ELSE chimatch._source('ellipse', ra, "dec", ARRAY[major_arcsec, minor_arcsec, pa_deg], confidence, systematic_arcsec)
       END;
COMMENT ON FUNCTION chimatch.ellipse IS 'A source with an error ellipse, its angle east of north.';

CREATE FUNCTION chimatch.correlation(
    ra double precision, "dec" double precision,
    east_arcsec double precision, north_arcsec double precision, rho double precision,
    confidence double precision DEFAULT chimatch._one_sigma(), systematic_arcsec double precision DEFAULT 0
) RETURNS chimatch.source
LANGUAGE sql IMMUTABLE STRICT
RETURN chimatch._source('correlation', ra, "dec", ARRAY[east_arcsec, north_arcsec, rho], confidence, systematic_arcsec);
COMMENT ON FUNCTION chimatch.correlation IS 'A source with errors east and north and their correlation.';

CREATE FUNCTION chimatch.cosigma(
    ra double precision, "dec" double precision,
    east_arcsec double precision, north_arcsec double precision, cosigma_arcsec double precision,
    confidence double precision DEFAULT chimatch._one_sigma(), systematic_arcsec double precision DEFAULT 0
) RETURNS chimatch.source
LANGUAGE sql IMMUTABLE STRICT
RETURN chimatch._source('cosigma', ra, "dec", ARRAY[east_arcsec, north_arcsec, cosigma_arcsec], confidence, systematic_arcsec);
COMMENT ON FUNCTION chimatch.cosigma IS 'A source with errors east and north and a co-sigma c, whose covariance is c * |c|.';

CREATE FUNCTION chimatch.covariance(
    ra double precision, "dec" double precision,
    east_arcsec2 double precision, north_arcsec2 double precision, covariance_arcsec2 double precision,
    confidence double precision DEFAULT chimatch._one_sigma(), systematic_arcsec double precision DEFAULT 0
) RETURNS chimatch.source
LANGUAGE sql IMMUTABLE STRICT
RETURN chimatch._source('covariance', ra, "dec", ARRAY[east_arcsec2, north_arcsec2, covariance_arcsec2], confidence, systematic_arcsec);
COMMENT ON FUNCTION chimatch.covariance IS 'A source with variances east and north and their covariance.';
