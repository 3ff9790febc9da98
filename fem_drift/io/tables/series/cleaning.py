"""From the tracks as the files hold them to sound readings on one clock."""

from dataclasses import replace

import numpy as np

from fem_drift.data.samples import Origin
from fem_drift.data.spikes import MOST_SPIKES_RECORDED
from fem_drift.data.times import describe_time
from fem_drift.data.window import Window, empty_window, is_within
from fem_drift.errors import InputError
from fem_drift.io.tables.series import clocks, screening
from fem_drift.io.tables.series.track import Track


def clean(
    tracks: list[Track], origin: Origin, window: Window | None, may_repeat: bool = False
) -> tuple[list[Track], Origin]:
    """Sorted tracks of sound readings on one clock, and the origin with what was found."""
    total = sum(len(track.times) for track in tracks)
    tracks = _nonempty([track.take(np.isfinite(track.times)) for track in tracks], origin)
    dropped = total - sum(len(track.times) for track in tracks)
    tracks, utc_offset, clock_notes = clocks.on_one_clock(tracks)
    notes, outside = [*origin.notes, *clock_notes], 0
    if window is not None:
        inside = [is_within(track.times, window, utc_offset) for track in tracks]
        if not any(mask.any() for mask in inside):
            raise empty_window(np.concatenate([track.times for track in tracks]))
        outside = sum(int(np.sum(~np.isnan(t.values[~mask]))) for t, mask in zip(tracks, inside))
        tracks = [track.take(mask) for track, mask in zip(tracks, inside) if mask.any()]
    for track in tracks:
        dropped += int(np.isnan(track.values).sum())
        if np.isnan(track.values).all() and np.isfinite(track.points).all() and not may_repeat:
            notes.append(f"{track.name} has no readings.")
    tracks = _nonempty([track.take(~np.isnan(track.values)) for track in tracks], origin)
    for track in tracks:
        screening.require_sound_times(track)
    tracks = [track.take(np.argsort(track.times, kind="stable")) for track in tracks]
    if not may_repeat:
        tracks, repeats = screening.without_repeats(tracks)
        notes += [f"{repeats:,} readings came twice, and count once."] if repeats else []
    for k, track in enumerate(tracks):
        if (is_stuck := screening.stuck(track)).any():
            first, count = is_stuck.argmax(), int(is_stuck.sum())
            notes.append(
                f"{track.name} stuck at {track.values[first]:g} on line {track.lines[first]}, "
                f"{describe_time(track.times[first])}. {count:,} readings were dropped."
            )
            tracks[k], dropped = track.take(~is_stuck), dropped + count
    spikes = [spike for track in tracks for spike in screening.spikes(track)]
    return tracks, replace(
        origin,
        dropped=dropped,
        outside_window=outside,
        utc_offset=utc_offset,
        spikes=tuple(sorted(spikes, key=lambda spike: spike["line"])[:MOST_SPIKES_RECORDED]),
        notes=tuple(dict.fromkeys([*notes, *screening.remarks(tracks)])),
    )


def _nonempty(tracks: list[Track], origin: Origin) -> list[Track]:
    if not any(len(track.times) for track in tracks):
        raise InputError(f"{origin.prefix}every reading lacks its value or its time.")
    return [track for track in tracks if len(track.times)]
