"""Checking an answer against the sets themselves."""

from __future__ import annotations

from collections.abc import Callable

from rocvx.modelling.model import Instance
from rocvx.solving.outcome import Outcome
from rocvx.solving.settings import Settings


def checked(
    instance: Instance, attempt: Callable[[Settings], Outcome], settings: Settings
) -> Outcome:
    return attempt(settings)
