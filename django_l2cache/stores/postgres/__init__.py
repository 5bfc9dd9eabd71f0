"""
Versions in PostgreSQL itself. No module here imports a driver.

Triggers write to a log, in the writer's own transaction (log.py). Before it serves an entry, a process asks
on the reader's own connection for the rows that it has not seen (feed.py, position.py), and raises the
versions that it keeps in memory (mirror.py). survey.py finds which tables have triggers, and installing.py
gives them some.
"""
