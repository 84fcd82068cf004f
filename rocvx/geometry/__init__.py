"""What sets are built from: the base classes, conic forms, and coordinates."""
