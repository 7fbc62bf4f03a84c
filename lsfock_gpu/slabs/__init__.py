"""The plan, making slabs, where each one lives, and streaming them."""
