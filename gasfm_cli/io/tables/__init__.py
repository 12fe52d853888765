"""Tracks as text tables: CSV, TSV and OpenSfM's."""
