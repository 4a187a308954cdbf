"""Fernández, Ferrari and Grynberg, "Perfectly random sampling of truncated multinormal
distributions" (arXiv math/0505522): its own algorithm, and what else its construction gives.

To draw from a truncated normal, `truncax.sample` is much faster than `sample` here.
"""

from truncax import _pickles
from truncax.paper._algorithm import sample
from truncax.paper._chain import stationary_chain
from truncax.paper._coefficient import coupling_probability
from truncax.paper._density import sample_density
from truncax.paper._density_field import Density
from truncax.paper._infinite import InfiniteField, sample_patch
from truncax.paper._mixing import mixing_sweeps
from truncax.paper._rejection import rejection

__all__ = [
    "Density",
    "InfiniteField",
    "coupling_probability",
    "mixing_sweeps",
    "rejection",
    "sample",
    "sample_density",
    "sample_patch",
    "stationary_chain",
]

_pickles.publish(globals())
