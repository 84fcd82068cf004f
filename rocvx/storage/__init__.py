"""The saved file. Every name in it belongs to the format, which later releases must still read."""
