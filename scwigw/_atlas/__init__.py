"""A reference of any kind: fitting it, saving it, and embedding a query under it."""
