"""From bytes to a frame, as people save them, and from results to files."""
