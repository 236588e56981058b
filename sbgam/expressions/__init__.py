"""The code in a formula: bound once, and then run on any rows."""
