"""
Lets version stores that share a database find each other through it.

A store hears only of its own processes' writes. Another store that caches one of the same tables is a rival.

1. A store takes a lease for reading before it trusts a look at the table, and one for writing before it
   writes. It stamps its row first and looks afterwards, so of two newcomers at least one sees the other.
2. A process serves hits only for TRUST seconds after a look that found no rival writing (reading.py).
3. A process that begins to write, and finds a rival reading, first waits longer than TRUST (writing.py).
4. Once a rival's lease for writing has lapsed, the store drops its entries before it serves again.
"""
