"""Turning a table as people bring it into clean numbers, or saying what is wrong with it."""
