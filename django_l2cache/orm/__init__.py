"""Joins the cache to the ORM. This is the only package that touches Django's private names."""
