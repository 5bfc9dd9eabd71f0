"""Runs Django's own ORM tests with every model cached. See docs/development.md."""
