"""Joins the cache to Django's ORM. Only this package touches Django's private names."""
