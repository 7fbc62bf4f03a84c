"""Walks on any energy surface: to a minimum, to a saddle, and down from one."""
