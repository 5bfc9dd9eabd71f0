"""Caches whole responses, by what their making read of the database and of the request. See rules.py."""
