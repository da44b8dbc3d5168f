"""A plan as one SQL expression. sqlglot builds it, so that names and labels stay text."""
