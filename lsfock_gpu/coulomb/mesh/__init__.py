"""J in a time that grows as the molecule does: its smooth part is on meshes."""
