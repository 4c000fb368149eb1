"""Sales that are far out of line: finding them, and limiting what they can teach."""
