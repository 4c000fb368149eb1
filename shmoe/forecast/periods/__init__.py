"""Evidence about the periods of a table: uneven stamps, combs of gaps and stray dates."""
