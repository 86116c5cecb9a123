"""Fitting a delayed exponential to the decay of a population, with errors from the bootstrap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from torchqc._util.arrays import Array
from torchqc._util.table import Table, Tabular
from torchqc.units import EV_PER_HARTREE
from torchqc.workflows.dynamics.health import left_out_note

_TOLERATED_MISFIT = 0.1  # a fit that is off the population by no more never gets a warning
_MIN_FOR_BOOTSTRAP = 10  # trajectories; the bootstrap of fewer understates the error
_DEGENERATE_EV = 0.5  # states of fragments that stay this close have not decayed into one another
_FEW_DEGENERATE = 0.25
_RESAMPLES = 400
_MAX_FITTED_TIMES = 400
_LONGEST_DECAY = 1e4  # times the duration; a resample in which nothing decays gets this time constant


@dataclass(frozen=True, repr=False)
class Lifetime(Tabular):
    """The population of `states` stays 1 for `delay_fs`, and then falls with the time constant `decay_fs`.

    `lifetime_fs` is their sum. `error_fs` is its standard error, and `interval_fs` its 95 % interval, both by
    the bootstrap. `decayed` is the fraction that had left the states by the end, and `largest_miss` is the
    largest deviation of the fit from the population. `left_out` counts the doubtful trajectories that were
    not used. `degenerate` is the fraction of the decays in which the molecule only fell apart into fragments
    whose states have the same energy.
    """

    states: str
    lifetime_fs: float
    error_fs: float
    interval_fs: tuple[float, float]
    delay_fs: float
    decay_fs: float
    decayed: float
    largest_miss: float
    trajectories: int
    left_out: int
    degenerate: float = 0.0

    def curve(self, times_fs: Any) -> Array:
        """The fitted population at these times."""
        return _delayed_exponential(np.asarray(times_fs), self.delay_fs, self.decay_fs)

    def _table(self) -> Table:
        title = f"lifetime of {self.states}, from {self.trajectories} trajectories"
        title += left_out_note(self.left_out)
        if self.degenerate:
            title += f"; in {self.degenerate:.0%} of the decays, the fragments' states only become degenerate"
        headings = ["lifetime (fs)", "error", "95% from", "to", "delay (fs)", "decay (fs)", "share decayed"]
        times = self.lifetime_fs, self.error_fs, *self.interval_fs, self.delay_fs, self.decay_fs
        # A time of 100 lifetimes or more only says that some resamples did not decay.
        cells = (f"{time:.1f}" if time < 100 * self.lifetime_fs else "unknown" for time in times)
        return Table(title, headings, [[*cells, f"{self.decayed:.2f}"]])


def lifetime_warnings(fit: Lifetime, duration_fs: float) -> Iterator[str]:
    """The reasons not to take the lifetime from a run of this duration at its word."""
    name = fit.states
    if fit.degenerate > _FEW_DEGENERATE:
        yield (
            f"in {fit.degenerate:.0%} of the decays of {name}, the molecule has fallen apart and its states "
            "have only become degenerate, so this is no lifetime: read the times of the products"
        )
    if fit.decayed < 0.5 or fit.lifetime_fs > duration_fs:
        yield f"only {fit.decayed:.0%} has left {name}, so its lifetime is an extrapolation: run longer"
    sampling_noise = 1.36 / fit.trajectories**0.5  # the 95 % limit of the Kolmogorov–Smirnov test
    if fit.largest_miss > max(_TOLERATED_MISFIT, sampling_noise):
        yield (
            f"the population of {name} is up to {fit.largest_miss:.2f} off a single exponential, so "
            "one lifetime does not describe it: look at the figure"
        )
    if fit.trajectories < _MIN_FOR_BOOTSTRAP:
        yield f"the lifetime of {name} rests on {fit.trajectories} trajectories, too few to know its error"


def degenerate_share(
    active: Array, energies: Array, states: Array, has_split: Callable[[int], bool]
) -> float:
    """Of the trajectories that leave the `states`, the fraction that split and keep both states close.

    `active` is (B, T) and `energies` (B, T, S), and `has_split` takes a trajectory's row.
    """
    inside = np.isin(active, states)
    has_left = inside[:, :1] & ~inside & (active >= 0)
    rows = np.flatnonzero(has_left.any(1)).tolist()
    count = 0
    for row in rows:
        frame = has_left[row].argmax()
        before, after = energies[row, frame:][:, active[row, frame - 1 : frame + 1]].T
        count += bool(EV_PER_HARTREE * np.nanmax(abs(after - before)) < _DEGENERATE_EV) and has_split(row)
    return count / len(rows)


def fit_lifetime(times_fs: Array, inside: Array, present: Array, states: str, left_out: int) -> Lifetime:
    """Fit the decay of the states that are called `states`, over the `times_fs` (T,).

    `inside` (B, T) says whether each trajectory is on one of those states, and `present` (B, T) whether it
    has reached that time at all.
    """
    count = len(inside)
    last_frame = np.flatnonzero(present.any(0))[-1]
    # How often each resample holds each trajectory. Row 0 is the ensemble itself.
    resamples = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    resamples = np.vstack([np.ones(count), resamples])
    frames = np.unique(np.linspace(0, last_frame, _MAX_FITTED_TIMES).round().astype(int))
    times = times_fs[frames]
    populations = _survival(resamples, inside, present)[:, frames]
    fits = [
        _fit_decay(times, population, counts)
        for population, counts in zip(populations, resamples @ present[:, frames], strict=True)
    ]
    delay, decay = fits[0]
    resampled_lifetimes = np.sum(fits[1:], 1)
    lowest, low, high, highest = np.percentile(resampled_lifetimes, [2.5, 15.87, 84.13, 97.5]).tolist()
    return Lifetime(
        states=states,
        lifetime_fs=delay + decay,
        # Half the central 68 %, since a few resamples that hardly decay would ruin a standard deviation.
        error_fs=(high - low) / 2,
        interval_fs=(lowest, highest),
        delay_fs=delay,
        decay_fs=decay,
        decayed=1 - float(populations[0, -1]),
        largest_miss=float(abs(_delayed_exponential(times, delay, decay) - populations[0]).max()),
        trajectories=count,
        left_out=left_out,
    )


def _survival(resamples: Array, inside: Array, present: Array) -> Array:
    """The population (R, T) inside the states for each resample, by the Aalen–Johansen estimator.

    `resamples` (R, B) says how often each holds each trajectory. The estimator is a product of the rates of
    leaving and returning at each step, and equals the plain fraction until a trajectory stops. After that,
    those that go on stand in for it, the ones inside for one that was inside, and likewise outside. So
    trajectories that fail once they have decayed do not lengthen the lifetime.
    """
    before = inside[:, :-1]
    after = inside[:, 1:]

    def switching_rate(at_risk: Array) -> Array:
        """The fraction (R, T − 1) of the trajectories `at_risk` that change sides in each step."""
        return (resamples @ (at_risk & (before != after))) / np.maximum(resamples @ at_risk, 1)

    leaving = switching_rate(before & present[:, 1:])
    returning = switching_rate(~before & present[:, 1:])
    populations = np.ones((len(resamples), inside.shape[1]))
    for frame in range(inside.shape[1] - 1):
        current = populations[:, frame]
        populations[:, frame + 1] = current * (1 - leaving[:, frame]) + (1 - current) * returning[:, frame]
    return populations


def _delayed_exponential(times: Array, delay: float, decay: float) -> Array:
    """1 until the `delay`, and exp(−(t − delay)/decay) after it."""
    return np.exp(-np.maximum(times - delay, 0) / decay)


def _fit_decay(times: Array, population: Array, counts: Array) -> tuple[float, float]:
    """The delay and the time constant that fit the `population` by least squares.

    Each time is weighted by its entry in `counts`, the number of trajectories that have reached it.
    """
    times = times[counts > 0]
    population = population[counts > 0]
    weights = np.sqrt(counts[counts > 0])
    end = float(times[-1])
    if population.min() == 1:
        return end, _LONGEST_DECAY * end
    # The guesses are the last time before any decay, and the area under the curve after that time, divided
    # by the fraction that has decayed.
    delay_guess = float(times[(population < 1).argmax() - 1])
    decay_guess = max(np.trapezoid(population, times) - delay_guess, times[1]) / (1 - population.min())

    def residuals(parameters: Array) -> Array:
        delay, log_decay = parameters
        return weights * (_delayed_exponential(times, delay, np.exp(log_decay)) - population)

    lower = [0, np.log(times[1] / 100)]
    upper = [end, np.log(_LONGEST_DECAY * end)]
    start = np.clip([delay_guess, np.log(decay_guess)], lower, upper)
    fit = least_squares(residuals, start, bounds=(lower, upper), x_scale=[decay_guess, 1], ftol=1e-6)
    delay, log_decay = fit.x
    return float(delay), float(np.exp(log_decay))
