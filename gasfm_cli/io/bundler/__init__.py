"""Bundler and BAL files."""
