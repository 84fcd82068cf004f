"""From data to a set, and the statistics behind the guarantees."""
