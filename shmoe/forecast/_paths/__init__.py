"""From distributions to joint paths and totals, and how errors go together."""
