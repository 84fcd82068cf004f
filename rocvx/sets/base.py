"""The base class of every set, under the import path that user-defined sets have used."""

from rocvx.geometry.base import UncertaintySet

__all__ = ["UncertaintySet"]
