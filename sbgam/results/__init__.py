"""What users hold after a fit: tables, predictions, the summary, plots and files."""
