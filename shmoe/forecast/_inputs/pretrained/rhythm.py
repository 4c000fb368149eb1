"""How long a panel's series remember, and which cycles they repeat: their pooled autocorrelation.

One short series cannot show whether its level moves. A dozen together can.
"""

from __future__ import annotations

import numpy as np
import scipy

# The first and last lag of each band, and then the usual cycles.
BANDS = ((1, 1), (2, 3), (4, 9), (10, 27), (28, 111), (7, 7), (12, 12), (52, 52), (364, 364))
UNKNOWN = [0.0] * 2 * len(BANDS)


def rhythm(values: np.ndarray, alive: np.ndarray, most_series: int) -> list[float]:
    """Each band's correlation, and by how many standard errors it differs from that of series whose
    periods are all alike. More than `most_series` make it no surer."""
    periods = alive.sum(1, keepdims=True, dtype=np.float32).clip(2)
    centred = (values - (values * alive).sum(1, keepdims=True) / periods) * alive
    spread = np.sqrt(np.square(centred).sum(1, keepdims=True) / (periods - 1))
    varies = spread[:, 0] > 1e-3
    rows = np.stack([centred[varies] / spread[varies], alive[varies]], dtype=np.float32)

    length = scipy.fft.next_fast_len(values.shape[1] + BANDS[-1][1] + 1, real=True)
    own, known = np.square(np.abs(scipy.fft.rfft(rows, length)))
    # A series' own mean takes 1 / periods from each of its products.
    spectra = (own + known / periods[varies]).sum(0), known.sum(0)
    by_lag = scipy.fft.irfft(np.array(spectra, np.float64), length)[:, : values.shape[1]]
    products, pairs = np.array([by_lag[:, first : last + 1].sum(1) for first, last in BANDS]).T
    products, pairs = products * (pairs > 0.5), pairs.clip(0)
    correlation = products / (pairs + 10)
    errors = correlation * np.sqrt(pairs * min(1, most_series / max(1, varies.sum())))
    return [*np.arcsinh(10 * correlation) / 2, *np.arcsinh(errors / 2) / 2]
