"""All that goes through the VTK library: its own formats, CGNS and Tecplot."""
