"""Adds up what all processes have counted. Queries never wait for it: a thread in each process reports."""
