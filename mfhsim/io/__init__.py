"""Analysts' tables, in and out."""
