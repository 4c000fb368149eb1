"""From a frame to a panel: periods, labels, and sales that look mistyped."""
