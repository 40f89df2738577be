"""The sums over the carriers of hard calls, against a matrix product."""

import numpy as np

from acmescan.jit import LANES
from acmescan.model.acme import call_sums
from acmescan.model.layouts import BLOCK
from acmescan.model.panels import snapped_panels


def test_many_panels_of_many_samples_are_summed_in_pieces():
    rng, n, panels = np.random.default_rng(0), 2 * BLOCK + 7, 7
    calls = np.tile(rng.binomial(2, 0.3, n).astype(np.int8), (LANES, 1))
    changed = rng.random(calls.shape) < 0.05  # The variants are in LD, so most have a base.
    calls[changed] = rng.choice([0, 1, 2, -9], changed.sum())
    rows, means = rng.normal(size=(panels * LANES, n)), rng.random((LANES, 2))
    packed = call_sums.pack(calls, np.zeros(LANES, bool))
    links, out = call_sums.link(packed.planes, packed.counts, n), np.empty((LANES, 2, len(rows)))
    call_sums.sums(links, means, snapped_panels(rows), np.full((panels, 2), (0, LANES)), out)
    columns = np.where(calls[:, None] < 0, means[..., None], calls[:, None] == [[1], [2]])
    np.testing.assert_allclose(out, columns @ rows.T, atol=1e-9)
