"""What is measured on a design, and the table that reports it."""
