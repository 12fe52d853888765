"""Tracks with one observation per row: CSV and TSV tables, and the track files of OpenSfM and OpenDroneMap."""
