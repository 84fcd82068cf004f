"""The policies that an `Adjustable` follows over given sets, and where their solutions are kept."""
