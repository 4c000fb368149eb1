"""The M5 competition: its files, its measure, and the recipe that `shmoe m5` trains."""
