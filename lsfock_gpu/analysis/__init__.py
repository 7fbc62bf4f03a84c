"""Pure functions of results: vibrations, thermochemistry, charges and cubes."""
