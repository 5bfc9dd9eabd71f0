"""The types that every other package speaks in. Nothing here reads or writes anything."""
