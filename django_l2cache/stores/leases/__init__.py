"""
Lets version stores that share a database find each other through it.

A store hears only of its own processes' writes. So while another store is in use, nothing may be served.
lease.py has the protocol.
"""
