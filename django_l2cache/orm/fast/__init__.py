"""
The fast paths: they spare a repeated queryset the building and compiling of its Query, and Model.__init__().

Each call on a Query is memoized with its arguments. Django makes the call once, and the Query that comes of
it is kept as a prototype (queries.py). The SQL of a prototype is memoized too (reads.py). Nothing is kept
unless all the code that took part is harmless (inspection.py), and all is forgotten if such code changes
(changes.py).

Caching works without this package. Importing patches.py is what registers it with orm/.
"""
