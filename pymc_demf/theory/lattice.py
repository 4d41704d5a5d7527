"""Covariances and draws of a stationary field on a regular lattice, by the FFT.

The method is that of the paper's appendix B. Lengths are in units of 1 / γ_s. The spatial
cross-spectrum is folded (summed over aliased frequencies) and transformed separately for each time
lag, so time needs neither folding nor padding.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import fft, sparse

from pymc_demf.memory import require_memory
from pymc_demf.theory.transforms import radial_transform, taper

CrossSpectrum = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ALIASES = 7  # the number of aliased frequencies summed on each side
_TAPER_AT, _TAPER_WIDTH = 22.0, 6.5  # the taper's centre and width, in radians per cell
_NODES = 2000  # the number of frequencies at which the spectrum is tabulated


class Lattice:
    """A stationary field's cross-spectrum, folded onto the frequencies of a regular lattice.

    The lattice has `shape` cells of widths `spacing`, and is embedded in a torus that is wider by
    the length `padding`. With `average`, its values are cell means rather than point values.
    `spectrum` has the axes (lag, *frequencies), and is scaled so that its inverse DFT is the
    covariance.
    """

    def __init__(
        self,
        cross_spectrum: CrossSpectrum,
        lags: np.ndarray,
        shape: tuple[int, ...],
        spacing: np.ndarray,
        padding: float,
        average: bool,
    ) -> None:
        least = np.add(shape, np.ceil(padding / spacing))
        require_memory(
            np.prod(least) * (60 * len(lags) + 10 * _ALIASES ** len(shape) / 2 ** len(shape)),
            f"A lattice of {len(lags):,} × {np.prod(least):,.0f} cells, padding included,",
            "Use fewer cells, or wider ones: the padding is several spatial ranges wide.",
        )
        self._shape, self._sizes = shape, [fft.next_fast_len(int(n)) for n in least]
        self._axes = tuple(range(1, len(shape) + 1))
        top = 2 * np.pi * (_ALIASES + 1) * np.linalg.norm(1 / spacing)
        step = np.log1p(top**2) / (_NODES - 1)
        nodes = np.sqrt(np.expm1(step * np.arange(_NODES)))
        table = cross_spectrum(nodes[:, None], lags)

        def low_pass(omega: np.ndarray) -> np.ndarray:
            """Return a smooth low-pass filter's gain, from 1 to 0, at the frequency `omega`.

            Only the part of the spectrum that it passes is summed explicitly over aliased
            frequencies.
            """
            return taper((omega * spacing.min() - _TAPER_AT) / _TAPER_WIDTH)

        white = np.zeros(len(lags))
        if not average:
            # The spectrum beyond the summed aliases is so smooth that it folds to a constant.
            table = table * low_pass(nodes)[:, None]
            for i, lag in enumerate(lags):
                white[i] = radial_transform(
                    lambda omega, lag=lag: cross_spectrum(omega, lag) * (1 - low_pass(omega)),  # type: ignore[misc]
                    0,
                    len(shape),
                )
        quadrant = self._fold(spacing, step, average) @ table * np.prod(2 * np.pi / spacing) + white
        quadrant = quadrant.T.reshape(len(lags), *(n // 2 + 1 for n in self._sizes))
        mirror = [np.minimum(np.arange(n), n - np.arange(n)) for n in self._sizes]
        self.spectrum = quadrant[:, *np.ix_(*mirror)]

    def _fold(self, spacing: np.ndarray, step: float, average: bool) -> sparse.csr_array:
        """Return the sparse matrix that sums a tabulated spectrum over each frequency's aliases.

        Its rows are the non-negative frequencies of a lattice with cell widths `spacing`. Its
        columns are the tabulated frequencies ω, `step` apart in log(1 + |ω|²), which it
        interpolates cubically. With `average`, the result is the spectrum of cell means instead of
        point values.
        """
        grids = np.meshgrid(*(np.arange(n // 2 + 1) / n for n in self._sizes), indexing="ij")
        cycles = np.reshape(grids, (len(spacing), -1)).T
        rows, shape = np.tile(np.arange(len(cycles)), 4), (len(cycles), _NODES)
        reach = np.ceil(_ALIASES * spacing / spacing.min() - 1e-9).astype(int)
        total = sparse.csr_array(shape)
        for alias in product(*(range(-n, n + 1) for n in reach)):
            position = np.log1p(np.square(2 * np.pi * (cycles + alias) / spacing).sum(1)) / step
            first = np.clip(position.astype(int) - 1, 0, _NODES - 4)
            s = position - first
            weights = np.array(
                [
                    -(s - 1) * (s - 2) * (s - 3) / 6,
                    s * (s - 2) * (s - 3) / 2,
                    -s * (s - 1) * (s - 3) / 2,
                    s * (s - 1) * (s - 2) / 6,
                ]
            ) * (s <= 3)
            if average:
                weights *= np.sinc(cycles + alias).prod(axis=1) ** 2
            columns = (first + np.arange(4)[:, None]).ravel()
            total += sparse.csr_array((weights.ravel(), (rows, columns)), shape=shape)
        return total

    def _crop(self, transform: np.ndarray) -> np.ndarray:
        """Return the real inverse DFT of `transform` over space, without the padding cells."""
        return fft.ifftn(transform, axes=self._axes).real[:, *map(slice, self._shape)].copy()

    def covariance(self) -> np.ndarray:
        """Return the covariance of the first cell with every cell, with shape (lags, *cells)."""
        return self._crop(self.spectrum)

    def draw(self, noise: np.ndarray) -> np.ndarray:
        """Transform white `noise` into a draw of the field on a lattice, of shape (times, *cells).

        `noise` has shape (times, *cells with padding), and the times must be evenly spaced from
        zero. Each spatial frequency is a stationary time series, drawn by the Durbin-Levinson
        recursion.
        """
        c, x = self.spectrum, fft.fftn(noise, axes=self._axes)
        variance, weights = np.maximum(c[0], 1e-300), np.zeros((0, *c.shape[1:]))
        x[0] *= np.sqrt(variance)
        for t in range(1, len(c)):
            unexplained = c[t] - (weights * c[t - 1 : 0 : -1]).sum(axis=0)
            last = np.clip(unexplained, -variance, variance) / variance
            weights = np.concatenate([weights - last * weights[::-1], last[None]])
            variance = np.maximum(variance * (1 - last**2), 1e-300)
            x[t] = (weights * x[t - 1 :: -1]).sum(axis=0) + np.sqrt(variance) * x[t]
        return self._crop(x)
