CREATE VIEW chimatch.catalogues WITH (security_invoker) AS
SELECT name, owner, format('%I.%I', definition ->> 'schema', definition ->> 'table') AS relation,
       definition -> 'settings' AS settings
FROM chimatch._catalogues;

COMMENT ON VIEW chimatch.catalogues IS 'The registered catalogues that you own or whose tables you may read.';
COMMENT ON COLUMN chimatch.catalogues.name IS 'The name that matches know the catalogue by.';
COMMENT ON COLUMN chimatch.catalogues.owner IS 'The role that registered it.';
COMMENT ON COLUMN chimatch.catalogues.relation IS 'Its table.';
COMMENT ON COLUMN chimatch.catalogues.settings IS 'Its columns and error convention, with all that was inferred.';

CREATE VIEW chimatch.matches WITH (security_invoker) AS
SELECT name, owner, ARRAY(SELECT jsonb_array_elements_text(definition -> 'catalogues')) AS catalogues,
       format('%I.%I', definition -> 'result' ->> 0, definition -> 'result' ->> 1) AS result,
       definition -> 'settings' AS settings
FROM chimatch._matches;

COMMENT ON VIEW chimatch.matches IS 'The matches that you own or whose results you may read.';
COMMENT ON COLUMN chimatch.matches.name IS 'The name of the match.';
COMMENT ON COLUMN chimatch.matches.owner IS 'The role that defined it, and alone may run it.';
COMMENT ON COLUMN chimatch.matches.catalogues IS 'Its catalogues, in the order of its hypotheses.';
COMMENT ON COLUMN chimatch.matches.result IS 'The table that it publishes.';
COMMENT ON COLUMN chimatch.matches.settings IS 'Its settings, under the keys of a job file.';

CREATE VIEW chimatch.runs WITH (security_invoker) AS
SELECT id, match,
       CASE WHEN state = 'running' AND NOT EXISTS (
                SELECT FROM pg_catalog.pg_locks l
                WHERE l.locktype = 'advisory' AND l.pid = r.pid
                  AND (l.classid::bigint << 32 | l.objid::bigint) = chimatch._lock_key(r.match))
            THEN 'interrupted' ELSE state END AS state,
       started, finished, phase, tasks_done, tasks_total, settings, counts, calibration, warnings, notes, timings, error
FROM chimatch._runs r;

COMMENT ON VIEW chimatch.runs IS 'Every run of your matches, and the published runs of results that you may read.';
COMMENT ON COLUMN chimatch.runs.id IS 'Rises with each run.';
COMMENT ON COLUMN chimatch.runs.match IS 'The name of the match.';
COMMENT ON COLUMN chimatch.runs.state IS 'running, published, unchanged, failed, cancelled or interrupted.';
COMMENT ON COLUMN chimatch.runs.started IS 'When the run began.';
COMMENT ON COLUMN chimatch.runs.finished IS 'When it ended. Null if it is running or was interrupted.';
COMMENT ON COLUMN chimatch.runs.phase IS 'What it is doing, or was doing when it stopped.';
COMMENT ON COLUMN chimatch.runs.tasks_done IS 'The finished tasks of that phase.';
COMMENT ON COLUMN chimatch.runs.tasks_total IS 'All the tasks of that phase.';
COMMENT ON COLUMN chimatch.runs.settings IS 'The settings of the match and its catalogues, as this run had them.';
COMMENT ON COLUMN chimatch.runs.counts IS 'Rows used and left out, and each sub-match''s tuples, real and chance.';
COMMENT ON COLUMN chimatch.runs.calibration IS 'With calibrate: the fitted offsets and errors, and their uncertainties.';
COMMENT ON COLUMN chimatch.runs.warnings IS 'What may make the probabilities wrong.';
COMMENT ON COLUMN chimatch.runs.notes IS 'What else the run decided or estimated.';
COMMENT ON COLUMN chimatch.runs.timings IS 'Seconds spent in each phase.';
COMMENT ON COLUMN chimatch.runs.error IS 'Why it failed.';

CREATE VIEW chimatch.priors WITH (security_invoker) AS
SELECT match, catalogues, hypothesis, expected, prior FROM chimatch._priors ORDER BY match, place;

COMMENT ON VIEW chimatch.priors IS 'The priors behind each published result.';
COMMENT ON COLUMN chimatch.priors.match IS 'The name of the match.';
COMMENT ON COLUMN chimatch.priors.catalogues IS 'The catalogues of the sub-match.';
COMMENT ON COLUMN chimatch.priors.hypothesis IS 'Such as a+b|c: + within an object, | between objects.';
COMMENT ON COLUMN chimatch.priors.expected IS 'How many of the sub-match''s tuples are expected to be of this kind.';
COMMENT ON COLUMN chimatch.priors.prior IS 'Their share of the sub-match.';

GRANT SELECT ON chimatch.catalogues, chimatch.matches, chimatch.runs, chimatch.priors TO PUBLIC;
