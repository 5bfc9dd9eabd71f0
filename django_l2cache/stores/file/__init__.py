"""Versions for the processes of one host, in a file that they map into memory."""
