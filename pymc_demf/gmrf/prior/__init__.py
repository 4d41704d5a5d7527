"""The discretised field before any data: its precision, its modes, its draws and its forecasts."""
