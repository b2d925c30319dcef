"""A batch of paths from start to end, in step with the coarser runs that check it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pulsons.core.data.spectrum import of_samples
from pulsons.core.parallel.sharing import Tick
from pulsons.core.store.checkpoint import Arrays, Checkpoint
from pulsons.core.time.brownian import Brownian
from pulsons.core.time.grid import TimeGrid
from pulsons.spde._line.diagnostics import MAX_PEAKS, count_peaks, find_peaks, least_slope
from pulsons.spde._scheme import Scheme, thinned
from pulsons.spde._settings import Settings

#: Grid points times intervals that are crossed at once, at most. After each such stretch, progress can be kept.
_STRETCH = 2**21
#: Seconds between two notes of a batch's progress, at least; and how many times a note's own cost.
_NOTE_EVERY, _NOTE_SHARE = 2.0, 20


@dataclass(frozen=True)
class Track:
    """A run of each path: "fine" is the answer, "coarse" has half its points, and "halved" also half its dt."""

    name: str
    scheme: Scheme
    #: Intervals in each step of dt, and the paths that it takes.
    parts: int
    paths: int


@dataclass(frozen=True)
class Job:
    """`start(track, paths)` gives their first states, at `first_step`."""

    tracks: list[Track]
    noise: Brownian
    grid: TimeGrid
    first_step: int
    settings: Settings
    start: Callable[[Track, np.ndarray], np.ndarray]
    keeps_states: bool

    def run(self, numbers: range, store: Checkpoint, tick: Tick) -> Arrays:
        """Arrays are named TRACK/WHAT. Those of "fields" are sums over the batch; others have a row for each path."""
        tracks = [track for track in self.tracks if numbers.start < track.paths]
        paths, grid = np.array(numbers), self.grid
        kept = store.progress(numbers.start) or self._begin(tracks, paths)
        stretch = max(1, _STRETCH // (paths.size * int(np.prod(tracks[0].scheme.points))))
        ends = np.union1d(
            np.arange(self.first_step, grid.steps, max(stretch, grid.steps // 10**6)),
            [*grid.saved_steps, self.first_step],
        )
        next_note, saves = time.monotonic() + _NOTE_EVERY, {step: index for index, step in enumerate(grid.saved_steps)}
        with np.errstate(all="ignore"):
            for first, stop in pairwise([self.first_step, *ends]):
                if stop > kept["step"]:
                    for track in tracks if stop > first else ():
                        self._advance(track, kept, paths, range(first, stop), tick)
                    if stop in saves:
                        self._observe(tracks, kept, paths, saves[stop])
                    kept["step"] = np.array(stop)
                if store.folder and (began := time.monotonic()) > next_note:
                    store.note_progress(numbers.start, kept)
                    next_note = time.monotonic() + max(_NOTE_EVERY, _NOTE_SHARE * (time.monotonic() - began))
                tick((stop - first) / (grid.steps - self.first_step))
        return {
            name: each for name, each in kept.items() if name != "step" and (self.keeps_states or "/state" not in name)
        }

    def _begin(self, tracks: list[Track], paths: np.ndarray) -> Arrays:
        kept = {"step": np.array(-1)}
        for track in tracks:
            kept[f"{track.name}/state"] = self.start(track, paths)
            kept[f"{track.name}/stop_time"], kept[f"{track.name}/breaking_time"] = np.full((2, paths.size), np.nan)
        return kept

    def _advance(self, track: Track, kept: Arrays, paths: np.ndarray, steps: range, tick: Tick) -> None:
        noise, time_before = self.noise, steps.start * self.grid.dt
        if track.parts == 1 or noise.given is not None:  # the user's own W is linear on each interval
            increments = np.repeat(noise.increments(paths, steps.start, steps.stop) / track.parts, track.parts, axis=0)
        else:
            increments = noise.halved().increments(paths, 2 * steps.start, 2 * steps.stop)
        events = track.scheme.advance(kept[f"{track.name}/state"], increments, self.grid.dt / track.parts, tick)
        for name, times in zip(("stop_time", "breaking_time"), events):
            kept[f"{track.name}/{name}"] = np.fmin(kept[f"{track.name}/{name}"], time_before + times)

    def _observe(self, tracks: list[Track], kept: Arrays, paths: np.ndarray, save: int) -> None:
        def keep(name: str, values: np.ndarray) -> None:
            if name not in kept:
                kept[name] = np.empty((len(values), self.grid.times.size, *values.shape[1:]))
            kept[name][:, save] = values

        finer: np.ndarray | None = None
        for track in tracks:
            state, scheme = kept[f"{track.name}/state"], track.scheme
            u, m = scheme.velocity(state), scheme.momentum_density(state)
            for name, values in self._series(scheme, state, u, m).items():
                keep(f"{track.name}/{name}", values)
            judged = m if self.settings.frozen else u
            if finer is None:
                for name, values in self._fields(scheme, u, m, paths).items():
                    keep(name, values)
                finer = thinned(judged)
                continue
            change, within = finer - judged, tuple(range(1, u.ndim))
            keep(f"{track.name}/change", np.stack([(change**2).sum(axis=within), (finer**2).sum(axis=within)], axis=1))
            keep(f"fields/{track.name}_change", np.nansum(change, axis=0)[None])
            finer = judged

    def _series(self, scheme: Scheme, state: np.ndarray, u: np.ndarray, m: np.ndarray) -> Arrays:
        model, momentum = scheme.model, scheme.cell * m.sum(axis=scheme.axes)
        if model.dimension > 1:
            return {
                "momentum": momentum,
                "energy": scheme.energy(state),
                "top_speed": np.sqrt((u**2).sum(axis=1).max(axis=scheme.axes)),
            }
        u = u[:, 0]
        series = {
            "momentum": momentum[:, 0],
            "energy": scheme.energy(state),
            "least_slope": least_slope(u, scheme.cell),
        }
        series["peak_count"] = count_peaks(u, self.settings.peak_threshold) + 0 * u[:, 0]
        if count := self.settings.spectrum:
            width = scheme.kernel.peakon_width or 0.0
            series["spectrum"] = np.array(
                [of_samples(each + model.dispersion, model.lengths[0], width, count) for each in u]
            )
        return series

    def _fields(self, scheme: Scheme, u: np.ndarray, m: np.ndarray, paths: np.ndarray) -> Arrays:
        """The batch's count, means and sums of squared deviations, and its sample paths."""
        alive, sampled = ~np.isnan(u.reshape(len(u), -1)[:, 0]), paths < self.settings.samples
        found = {"fields/count": alive.sum()[None]}
        for name, values in (("u", u), ("m", m)):
            if sampled.any():
                found[f"samples/{name}"] = values[sampled]
            if len(values) > 1 or not sampled.any():  # a lone sample is its own mean
                living = values if alive.all() else values[alive]
                found[f"fields/mean_{name}"] = mean = living.sum(axis=0, keepdims=True) / max(len(living), 1)
            if len(values) > 1:
                found[f"fields/squares_{name}"] = np.einsum("i...,i...->...", *[living - mean] * 2)[None]
        if sampled.any() and scheme.model.dimension == 1:
            found["samples/peaks"] = peaks = np.full((sampled.sum(), 2, MAX_PEAKS), np.nan)
            for row in np.flatnonzero(alive[sampled]):
                listed = find_peaks(scheme, u[row, 0], m[row, 0], self.settings.peak_threshold)[:, :MAX_PEAKS]
                peaks[row, :, : listed.shape[1]] = listed
        return found
