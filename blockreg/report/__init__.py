"""Summaries, tables and plots. Nothing here changes a number."""
