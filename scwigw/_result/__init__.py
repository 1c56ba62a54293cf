"""Writing a result into the user's object, reading it back, and judging it."""
