"""A reservoir empties down a street, past two houses."""

import anuga
import numpy as np

level = float("{{level}}")
houses = [np.add([[0, 0], [6, 0], [6, 6], [0, 6]], at).tolist() for at in ((22, 3), (34, 11))]
domain = anuga.create_domain_from_regions(
    [(0, 0), (12, 0), (60, 0), (60, 20), (12, 20), (0, 20)],
    boundary_tags={"wall": range(6)},
    maximum_triangle_area=1.5,
    interior_holes=houses,
    breaklines=[[[12, 0], [12, 20]]],
)
domain.set_quantity("friction", 0.03)
behind_the_dam = domain.centroid_coordinates[:, 0] < 12
domain.set_quantity("stage", level * behind_the_dam, location="centroids")
domain.set_name("street")
domain.set_boundary(dict.fromkeys(domain.get_boundary_tags(), anuga.Reflective_boundary(domain)))
for _ in domain.evolve(yieldstep=2, finaltime=10):
    pass
