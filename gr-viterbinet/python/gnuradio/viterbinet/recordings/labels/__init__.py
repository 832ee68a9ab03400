"""The symbols that were sent: reading them, and finding where they lie in the samples."""
