"""Label transfer on plain arrays: scaling, evidence, coupling and confidence."""
