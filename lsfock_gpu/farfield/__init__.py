"""The far field: which blocks are left out of a store, and their J and K."""
