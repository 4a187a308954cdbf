"""Exact, independent draws from truncated multivariate normals, in JAX."""

from truncax import _pickles
from truncax._estimates.integral import Moments
from truncax._methods.options import CFTP, Envelope, Tilting
from truncax._runtime.status import SamplingError, Status
from truncax._targets.constrained_normal import ConstrainedNormal
from truncax._targets.low_rank import LowRank
from truncax._targets.sparse_precision import SparsePrecision
from truncax._targets.student_t import TruncatedStudentT
from truncax._targets.truncated_normal import TruncatedNormal
from truncax._verbs.chunks import sample_chunks
from truncax._verbs.explain import explain
from truncax._verbs.mass import log_mass, log_prob, moments
from truncax._verbs.prepare import prepare
from truncax._verbs.request import Info
from truncax._verbs.sample import sample, sample_with_info

__all__ = [
    "CFTP",
    "ConstrainedNormal",
    "Envelope",
    "Info",
    "LowRank",
    "Moments",
    "SamplingError",
    "SparsePrecision",
    "Status",
    "Tilting",
    "TruncatedNormal",
    "TruncatedStudentT",
    "explain",
    "log_mass",
    "log_prob",
    "moments",
    "prepare",
    "sample",
    "sample_chunks",
    "sample_with_info",
]

_pickles.publish(globals())
_pickles.keep_former_homes(globals())
