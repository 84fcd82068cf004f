"""The forms that an `Adjustable` takes over given sets, and where their solutions are kept."""
