"""Packed integrals in memory and on disk. Knows no chemistry. See docs/store-format.md."""
