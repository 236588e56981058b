"""One run of `fit`, and its warnings."""
