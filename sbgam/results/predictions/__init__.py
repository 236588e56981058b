"""Predictions for new rows: points, intervals, whole distributions and forecasts."""
