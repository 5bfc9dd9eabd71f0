"""One connection as the cache sees it: its driver, session, transaction and schema. It knows no store."""
