"""`viterbinet compare`: every detector on the same samples, of a capture or of a recorded link."""
