import math

import numpy as np
import pytest
from scipy import stats

from pulsons import brownian_increments


def plain_normal(seed, path, process, level, node):
    """The documented recipe, in plain Python."""
    counter, key = [path, process + (level << 24), (node >> 1) % 2**32, node >> 33], [seed % 2**32, seed >> 32]
    for _ in range(10):
        (a, b), (c, d) = divmod(0xD2511F53 * counter[0], 2**32), divmod(0xCD9E8D57 * counter[2], 2**32)
        counter = [c ^ counter[1] ^ key[0], d, a ^ counter[3] ^ key[1], b]
        key = [(key[0] + 0x9E3779B9) % 2**32, (key[1] + 0xBB67AE85) % 2**32]
    u, v = (((high << 32 | low) >> 12) / 2**52 for high, low in (counter[:2], counter[2:]))
    return math.sqrt(-2 * math.log(1 - u)) * (math.sin if node % 2 else math.cos)(2 * math.pi * v)


def test_a_seeds_numbers_follow_the_recipe():
    seed, length = 2**40 + 7, 1.28
    expected = [math.sqrt(length) * plain_normal(seed, 2, 1, 0, root) for root in range(3)]
    for level in range(1, 8):
        swings = [math.sqrt(length) * plain_normal(seed, 2, 1, level, node) for node in range(len(expected))]
        expected, length = (
            [(whole + sign * swing) / 2 for whole, swing in zip(expected, swings) for sign in (1, -1)],
            length / 2,
        )
    np.testing.assert_allclose(
        brownian_increments(3.84, 0.01, paths=3, processes=2, seed=seed)[2, :, 1], expected, atol=1e-14
    )


@pytest.mark.parametrize("dt", [0.001, 0.02, 0.3, 1.0, 4.0])
def test_halving_refines_and_more_extends(dt):
    coarse = brownian_increments(100 * dt, dt, paths=5, processes=2)
    fine = brownian_increments(130 * dt, dt / 2, paths=40, processes=3)[:5, :200, :2]
    np.testing.assert_allclose(fine[:, ::2] + fine[:, 1::2], coarse, atol=1e-14)


def test_increments_are_independent_normals():
    z = brownian_increments(2.56, 0.02, paths=4000, processes=2, seed=3) / np.sqrt(0.02)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    assert abs((z**4).mean() - 3) < 4 * np.sqrt(96 / z.size)
    assert abs((z[1:] * z[:-1]).mean()) < 4 / np.sqrt(z.size)
    flat = z.reshape(4000, -1)  # 32,896 covariances, so the largest is allowed 5.5 standard errors
    assert (abs(flat.T @ flat / 4000 - np.eye(256)) / (1 + np.eye(256))).max() < 5.5 / np.sqrt(4000)
