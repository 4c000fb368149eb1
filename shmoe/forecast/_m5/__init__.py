"""The M5 competition: its files, its measures, and the recipe that `shmoe m5` trains."""
