"""The one way in for recordings of people."""

from deepdecs.files.tracks.finding import Given
from deepdecs.files.tracks.options import TrackOptions
from deepdecs.files.tracks.recording import read_recording
from deepdecs_ros.people.tracks import Tracks


def read_tracks(given: Given, options: TrackOptions = TrackOptions()) -> Tracks:  # noqa: B008 (it is frozen)
    """People's paths from tables or bags, in seconds and metres, on the recording's own clock and axes."""
    return read_recording(given, options).tracks
