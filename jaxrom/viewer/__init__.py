"""A ROM in a browser, by trame and pyvista."""
