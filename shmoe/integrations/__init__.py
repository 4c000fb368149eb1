"""One thin module for each outside library. Nothing inside shmoe imports them."""
