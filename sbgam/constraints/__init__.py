"""Shape constraints: their rows, the quadratic programme, and limits that obey them."""
