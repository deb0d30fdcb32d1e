-- Makes two small catalogues whose truth is known, and matches them from psql:
--     chimatch psql -f examples/two_tables.sql
\set ON_ERROR_STOP on

CREATE SCHEMA IF NOT EXISTS example;
DROP TABLE IF EXISTS example.flares, example.stars;
SELECT setseed(0.1);

-- 20,000 stars in a square degree, with errors of 0.1 arcsec.
CREATE TABLE example.stars AS
SELECT id, 150 + random() AS ra, random() - 0.5 AS dec, 0.1::float8 AS pos_err
FROM generate_series(1, 20000) AS id;

-- The first 1,000 are seen as flares too, under the same id, with Gaussian errors of 2 arcsec.
CREATE TABLE example.flares AS
SELECT id, ra + miss * cos(angle) AS ra, dec + miss * sin(angle) AS dec, 2::float8 AS pos_err
FROM (SELECT *, 2 / 3600.0 * sqrt(-2 * ln(1 - random())) AS miss, 2 * pi() * random() AS angle
      FROM example.stars WHERE id <= 1000) AS seen;

-- Another 500 have no counterpart.
INSERT INTO example.flares SELECT -id, 150 + random(), random() - 0.5, 2 FROM generate_series(1, 500) AS id;

SELECT chimatch.register('flares', 'example.flares', error => 'circle(pos_err)');
SELECT chimatch.register('stars', 'example.stars', error => 'circle(pos_err)');
SELECT chimatch.define('example', ARRAY['flares', 'stars'], footprint => 'box(150, 151, -0.5, 0.5)',
                       output => 'example.pairs');
CALL chimatch.run('example');

-- Each band of probability holds about as many real pairs as it promises.
SELECT round(p_same::numeric, 1) AS p_same, count(*) AS pairs, round(sum(p_same)) AS promised,
       count(*) FILTER (WHERE flares_id = stars_id) AS real
FROM example.pairs GROUP BY 1 ORDER BY 1;
