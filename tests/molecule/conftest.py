import pytest


@pytest.fixture(autouse=True)
def as_on_the_command_line(flags):
    """Only it reads molecules from files."""
