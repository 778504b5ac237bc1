"""A small dam break for ANUGA."""

import numpy as np


def dam_break(folder, level, smooth=True):
    """In a closed tank of 8 x 3 m, placed on a map. Gives the water's volume."""
    import anuga

    folder.mkdir(parents=True, exist_ok=True)
    place = anuga.Geo_reference(56, 512_000.0, 6_123_000.0)
    domain = anuga.Domain(*anuga.rectangular_cross(8, 2, 8.0, 3.0), geo_reference=place)
    domain.set_quantity("elevation", lambda x, y: 0.02 * x)
    domain.set_quantity("friction", 0.03)
    x, bed = domain.centroid_coordinates[:, 0], domain.quantities["elevation"].centroid_values
    domain.set_quantity("stage", np.where(x < 3, level, bed), location="centroids")
    domain.set_name("flood")
    domain.set_datadir(str(folder))
    domain.set_store_vertices_uniquely(not smooth)
    wall = anuga.Reflective_boundary(domain)
    domain.set_boundary(dict.fromkeys(domain.get_boundary_tags(), wall))
    for _ in domain.evolve(yieldstep=0.4, finaltime=0.8):
        pass
    return domain.get_water_volume()
