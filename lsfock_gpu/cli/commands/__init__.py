"""A file for each command: it reads the arguments, runs a job and shows the result."""
