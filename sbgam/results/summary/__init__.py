"""The summary: what it says, and its text, HTML, LaTeX and CSV forms."""
