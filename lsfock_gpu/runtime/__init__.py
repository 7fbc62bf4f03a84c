"""Threads, MPI ranks, the machine and reporting. Knows no chemistry."""
