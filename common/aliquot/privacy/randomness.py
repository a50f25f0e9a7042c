"""The only source of entropy for sampling."""

import secrets
from typing import Any

import numpy as np
from randomgen import ChaCha

from aliquot.rows import Integers


def keyed_generator(key: int) -> np.random.Generator:
    """The ChaCha20 stream of a 256-bit key."""
    return np.random.Generator(ChaCha(key=key, rounds=20))


class Randomness:
    """Exact integer noise from OpenDP, and a ChaCha20 generator keyed by the OS for all else.

    There is no seed. Tests substitute a subclass, which also checks each declared `sensitivity`.

    Attributes:
        generator: A NumPy generator, for shuffles, coins and post-processing. Never for additive noise.
    """

    def __init__(self) -> None:
        self.generator = keyed_generator(secrets.randbits(256))

    def new_key(self) -> int:
        """A secret key for `keyed_generator`, for a stream that has to be replayed."""
        return int.from_bytes(self.generator.bytes(32))

    def add_gaussian(self, values: Integers, *, sensitivity: float, scale: float) -> Integers:
        """Add noise with P(k) ∝ exp(−k²/2·`scale`²) to `values`. `sensitivity` is in the L2 norm."""
        return _add_exact_noise("gaussian", values, scale)

    def add_laplace(self, values: Integers, *, sensitivity: float, scale: float) -> Integers:
        """Add noise with P(k) ∝ exp(−|k|/`scale`) to `values`. `sensitivity` is in the L1 norm."""
        return _add_exact_noise("laplace", values, scale)


def _add_exact_noise(law: str, values: Integers, scale: float) -> Integers:
    from opendp import domains, measurements, metrics, mod

    if values.dtype != np.int64 or not 0 < scale < 2.0**57:
        raise ValueError("exact noise needs int64 values and a positive scale below 2**57")
    mod.enable_features("contrib")
    domain = domains.vector_domain(domains.atom_domain(T="i64"))
    measurement: Any = (
        measurements.make_gaussian(domain, metrics.l2_distance(T="f64"), float(scale))
        if law == "gaussian"
        else measurements.make_laplace(domain, metrics.l1_distance(T="i64"), float(scale))
    )
    return np.array(measurement(values.ravel().tolist()), dtype=np.int64).reshape(values.shape)
