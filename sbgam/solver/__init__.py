"""The paper's double iteration: Newton steps outside, smooth backfitting inside."""
