"""Walking through a time series: fit to the past, decide, and then see the outcome."""

from rocvx.selection.backtest.result import Backtest
from rocvx.selection.backtest.walk import backtest

__all__ = ["Backtest", "backtest"]
