"""Follows every statement and transaction of a connection, so that no write goes unannounced."""
