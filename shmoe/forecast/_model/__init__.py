"""A fitted model, and what it gives for a panel."""
