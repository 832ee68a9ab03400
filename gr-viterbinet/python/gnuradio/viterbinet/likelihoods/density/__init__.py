"""A mixture density model of p(sample | branch) that shares what it learns between branches."""
