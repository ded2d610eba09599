"""Turns a file of any format into a table, with what the format says about its times."""
