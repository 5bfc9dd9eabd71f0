"""The read protocol, the write protocol, and the recording of what cached code reads."""
