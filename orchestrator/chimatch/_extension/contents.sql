-- One row for each member of the extension, and one for the extension itself: see contents.py.
WITH extension AS (
    SELECT * FROM pg_extension WHERE extname = 'chimatch'
), member AS (
    SELECT d.classid, d.objid
    FROM pg_depend d JOIN extension e ON d.refobjid = e.oid
    WHERE d.refclassid = 'pg_extension'::regclass AND d.deptype = 'e'
), granted AS (
    SELECT i.classoid, i.objoid, i.objsubid, coalesce((
        SELECT jsonb_agg(jsonb_build_array(a.privilege_type, r.name) ORDER BY a.privilege_type, r.name)
        FROM aclexplode(i.initprivs) a,
             LATERAL (SELECT CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END) r (name)
        WHERE a.grantee <> a.grantor), '[]') AS privileges
    FROM pg_init_privs i WHERE i.privtype = 'e'
), columns AS (
    SELECT a.attrelid, jsonb_agg(jsonb_build_array(
        a.attname, format_type(a.atttypid, a.atttypmod), a.attnotnull, a.attidentity, a.attgenerated,
        a.attstorage, a.attcollation::regcollation::text, pg_get_expr(d.adbin, d.adrelid),
        col_description(a.attrelid, a.attnum), g.privileges) ORDER BY a.attnum) AS list
    FROM pg_attribute a
    LEFT JOIN pg_attrdef d ON (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
    LEFT JOIN granted g ON (g.classoid, g.objoid, g.objsubid) = ('pg_class'::regclass, a.attrelid, a.attnum)
    WHERE a.attnum > 0 AND NOT a.attisdropped
      AND a.attrelid IN (SELECT objid FROM member UNION SELECT typrelid FROM pg_type JOIN member ON objid = oid)
    GROUP BY a.attrelid
)
SELECT o.type, o.identity, coalesce(CASE m.classid
    WHEN 'pg_proc'::regclass THEN (
        SELECT jsonb_build_object(
            'signature', jsonb_build_array(p.prokind, pg_get_function_arguments(p.oid), pg_get_function_result(p.oid)),
            'statement', CASE WHEN p.prokind <> 'a' THEN pg_get_functiondef(p.oid) END,
            'calls', (SELECT jsonb_agg(DISTINCT (pg_identify_object(refclassid, refobjid, 0)).identity)
                      FROM pg_depend WHERE (classid, objid, refclassid) = (m.classid, p.oid, m.classid)),
            'aggregate', (SELECT to_jsonb(a) - 'aggtranstype' - 'aggmtranstype' - 'aggsortop'
                          FROM pg_aggregate a WHERE a.aggfnoid = p.oid))
        FROM pg_proc p WHERE p.oid = m.objid)
    WHEN 'pg_class'::regclass THEN (
        SELECT jsonb_build_object(
            'options', jsonb_build_array(c.relpersistence, c.reloptions, c.relrowsecurity, c.relforcerowsecurity,
                                         c.relreplident, pg_get_partkeydef(c.oid)),
            'columns', (SELECT list FROM columns WHERE attrelid = c.oid),
            'query', CASE WHEN c.relkind IN ('v', 'm') THEN pg_get_viewdef(c.oid) END,
            'constraints', (SELECT jsonb_object_agg(conname, pg_get_constraintdef(oid))
                            FROM pg_constraint WHERE conrelid = c.oid),
            'indexes', (SELECT jsonb_object_agg(indexrelid::regclass::text, pg_get_indexdef(indexrelid))
                        FROM pg_index WHERE indrelid = c.oid),
            'triggers', (SELECT jsonb_object_agg(tgname, jsonb_build_array(pg_get_triggerdef(oid), tgenabled))
                         FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal),
            'policies', (SELECT jsonb_object_agg(polname, jsonb_build_array(
                             polcmd, polpermissive, polroles::regrole[]::text,
                             pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)))
                         FROM pg_policy WHERE polrelid = c.oid),
            'sequence', (SELECT to_jsonb(s) - 'seqrelid' FROM pg_sequence s WHERE s.seqrelid = c.oid),
            'dump', (SELECT e.extcondition[array_position(e.extconfig, c.oid)] FROM extension e))
        FROM pg_class c WHERE c.oid = m.objid)
    WHEN 'pg_type'::regclass THEN (
        SELECT jsonb_build_object(
            'base', jsonb_build_array(t.typtype, format_type(t.typbasetype, t.typtypmod), t.typnotnull, t.typdefault),
            'columns', (SELECT list FROM columns WHERE attrelid = t.typrelid),
            'labels', (SELECT jsonb_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid),
            'constraints', (SELECT jsonb_object_agg(conname, pg_get_constraintdef(oid))
                            FROM pg_constraint WHERE contypid = t.oid))
        FROM pg_type t WHERE t.oid = m.objid)
    WHEN 'pg_operator'::regclass THEN (
        SELECT jsonb_build_object('function', oprcode::regprocedure::text) FROM pg_operator WHERE oid = m.objid)
    WHEN 'pg_cast'::regclass THEN (
        SELECT jsonb_build_object('function', castfunc::regprocedure::text, 'context', castcontext)
        FROM pg_cast WHERE oid = m.objid)
    WHEN 'pg_event_trigger'::regclass THEN (
        SELECT jsonb_build_object('function', evtfoid::regprocedure::text, 'event', evtevent, 'tags', evttags)
        FROM pg_event_trigger WHERE oid = m.objid)
    WHEN 'pg_extension'::regclass THEN (
        SELECT jsonb_build_object('usage', has_schema_privilege('public', extnamespace, 'USAGE')) FROM extension)
    END, '{}'), d.description, g.privileges
FROM (SELECT * FROM member UNION ALL SELECT 'pg_extension'::regclass::oid, oid FROM extension) m
CROSS JOIN pg_identify_object(m.classid, m.objid, 0) o
LEFT JOIN pg_description d ON (d.classoid, d.objoid, d.objsubid) = (m.classid, m.objid, 0)
LEFT JOIN granted g ON (g.classoid, g.objoid, g.objsubid) = (m.classid, m.objid, 0)
ORDER BY m.objid
