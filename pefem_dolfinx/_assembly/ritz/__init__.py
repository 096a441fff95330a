"""The symmetric form on the true domain, evaluated on computed modes for a Rayleigh-Ritz step."""

from .hermitian import is_hermitian
from .matrices import ritz_matrices

__all__ = ["is_hermitian", "ritz_matrices"]
