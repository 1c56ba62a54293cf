"""The method, on plain arrays: from embedded cells to their evidence, their coupling and their calls."""
