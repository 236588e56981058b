"""What results say about each smooth term: tables of curves and surfaces, and their tests."""
