-- Change detection hashes every row's xmin. PostgreSQL 15 hashes transaction ids with this function in its own
-- indexes and joins, but has no name for it that takes an xid, and a cast through text would double the scan's time.
CREATE FUNCTION chimatch._hash_xid(xid) RETURNS integer
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE
AS 'hashint4';
COMMENT ON FUNCTION chimatch._hash_xid IS 'Private. The hash of a transaction id.';
