"""The stores in which processes share versions. Nothing here knows of the ORM."""
