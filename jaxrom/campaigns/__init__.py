"""Drive the user's solver: its folders, its processes, and the choice of its runs."""
