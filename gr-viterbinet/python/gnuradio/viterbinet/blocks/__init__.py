"""GNU Radio blocks: ports, tags and messages, and no mathematics."""
