"""
SQL expressions that change when the catalog does. In each, `c` is a row of pg_class.

DDL, GRANT and REVOKE give the catalog's rows a new xmin. So a change shows even after it has been undone.
"""

IS_RELATION = "c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'"


def is_ours(name: str) -> str:
    """Return a condition that an index can answer, as it could not a LIKE."""
    return f"{name} > 'l2cache_' AND {name} < 'l2cache`'"


_OWN = f"""c.xmin, ARRAY(SELECT xmin FROM pg_catalog.pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno),
    ARRAY(SELECT xmin FROM pg_catalog.pg_trigger
        WHERE tgrelid = c.oid AND {is_ours("tgname")} ORDER BY tgname)"""
# After a schema is renamed or its rights change, a query's words may name another table.
_SCHEMA = "(SELECT xmin FROM pg_catalog.pg_namespace WHERE oid = c.relnamespace)"
_COLUMNS = "(SELECT sum(xmin::text::int8) FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attnum > 0)"
# Which policies apply to a role depends on the roles that it belongs to, and on whether it is exempt.
_ROLES = """CASE WHEN c.relrowsecurity THEN concat(
    (SELECT sum(xmin::text::int8) FROM pg_catalog.pg_auth_members),
    ARRAY(SELECT oid FROM pg_catalog.pg_roles WHERE rolsuper OR rolbypassrls ORDER BY 1)) END"""
_PLAIN = f"{_SCHEMA}, {_OWN}, {_COLUMNS}"
_HAS_PARTS = "c.relhassubclass OR c.relhasrules OR c.relrowsecurity"
_PARTS = f"""(SELECT sum(xmin::text::int8) FROM (
    SELECT xmin FROM pg_catalog.pg_inherits WHERE inhparent = c.oid
    UNION ALL SELECT xmin FROM pg_catalog.pg_rewrite WHERE ev_class = c.oid
    UNION ALL SELECT xmin FROM pg_catalog.pg_policy WHERE polrelid = c.oid
) AS parts WHERE {_HAS_PARTS})"""

RELATION_CHECKSUM = f"hashtextextended(concat({_PLAIN}, {_PARTS}, {_ROLES}), 0)"
RELATION_CHECKSUM_OF_0_2 = f"hashtextextended(concat({_OWN}, {_PARTS}), 0)"
# The same as RELATION_CHECKSUM for a plain table, at a fraction of the cost, and otherwise NULL.
PLAIN_CHECKSUM = f"CASE WHEN NOT ({_HAS_PARTS}) THEN hashtextextended(concat({_PLAIN}), 0) END"

# From here on, `c` is the log. The triggers write it with its owner's rights, or else skip it in silence.
OWNER_CAN_LOG = """(has_schema_privilege(c.relowner, c.relnamespace, 'USAGE')
    AND has_table_privilege(c.relowner, c.oid, 'SELECT') AND has_table_privilege(c.relowner, c.oid, 'INSERT')
    AND has_table_privilege(c.relowner, c.oid, 'UPDATE') AND NOT c.relforcerowsecurity)"""
# An array of the xmins of the catalog's rows that decide whether the triggers write the log.
LOG_XMINS = f"""(ARRAY[c.xmin, {_SCHEMA}] || ARRAY(SELECT xmin FROM pg_catalog.pg_proc
        WHERE {is_ours("proname")} AND pronamespace = c.relnamespace ORDER BY proname)
    || ARRAY(SELECT xmin FROM pg_catalog.pg_auth_members WHERE member = c.relowner ORDER BY roleid))"""
LOG_CHECKSUM = f"concat(hash_array_extended({LOG_XMINS}, 0), {OWNER_CAN_LOG})"
