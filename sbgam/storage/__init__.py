"""The file format, and its rules of trust."""
