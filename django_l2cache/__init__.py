"""A two-level query cache for the Django ORM."""
