"""What holds when the variances are wrong, the rows are dependent, or a few rows decide."""
