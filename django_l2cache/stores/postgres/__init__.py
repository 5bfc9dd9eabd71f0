"""
Versions in PostgreSQL itself. No module here imports a driver.

Triggers write to a log, in the writer's own transaction (log.py). Before it serves an entry, a process asks
on the read's own connection for the rows that it has not seen (reading.py, log_reader.py, position.py), and
raises the versions that it keeps in memory (local_versions.py). status.py tells from the catalog which
tables' writes are logged, and each answer has checksums that show when to look again. installing.py gives
tables their triggers.
"""
