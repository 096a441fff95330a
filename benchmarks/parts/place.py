"""Choose the clamp and the fillet of a part as ``studies/fillets.py`` does, and print them.

python -m benchmarks.parts.place FILE
"""

import json
import sys

from mpi4py import MPI

import numpy as np

import pefem_dolfinx as pefem
from benchmarks.parts.tasks import Place
from benchmarks.studies import fillets
from pefem_dolfinx._boundary.diagnosis.diagnosis import sample
from pefem_dolfinx._boundary.facets import tag_values
from pefem_dolfinx._boundary.true_boundary import unpack


def point_on(data, face):
    """The true point over the centre of the face's largest facet."""
    record = unpack(data.boundary)
    is_on_face = tag_values(data.facet_tags, record.facets.indices) == face
    return sample(record.eta).eta[:, np.argmax(record.facets.jacobian * is_on_face), -1].tolist()


def place_of(path):
    data = pefem.io.read_cad(path, MPI.COMM_SELF)
    clamp, *candidates = fillets.clamp_of(data)
    if clamp is None:
        clamp = fillets.flat_faces(data)[0]
        return Place(clamp, point_on(data, clamp), 0, [], 0.0)
    _, face, centre, radius = fillets.fillet_of(data, fillets.solve(data, 3, clamp), *candidates)
    point = point_on(data, face) if face else centre.tolist()
    return Place(clamp, point_on(data, clamp), face, point, radius)


if __name__ == "__main__":
    print(json.dumps(place_of(sys.argv[1])._asdict()))
