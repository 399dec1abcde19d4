"""Frames of MP4 videos by their time, decoded by FFmpeg."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError, import_extra

LONGEST_SKIP = 100  # frames; further ahead, seeking is quicker than decoding
# Left to guess, FFmpeg would follow a playlist to other files, and patch up damage in silence.
STRICTLY_MP4 = ["-xerror", "-protocol_whitelist", "file", "-f", "mov"]


class Player:
    """Keeps one video open, so that frames in their order cost no seeking."""

    def __init__(self) -> None:
        self._path: Path | None = None
        self._stream: Generator[Any, None, None] | None = None
        self._rate, self._index, self._frame = 0.0, 0, b""
        self._shape = (0, 0, 3)

    def frame(self, path: Path, seconds: float, rate: float) -> np.ndarray:
        """The nearest frame, as RGB. `rate` is the frames a second that the video is expected to have."""
        try:
            if path != self._path:
                own_rate = self._open(path, seconds, rate)
                if own_rate > 1.05 * rate:
                    self._open(path, seconds, own_rate)
            elif not 0 <= round(seconds * self._rate) - self._index <= LONGEST_SKIP:
                self._open(path, seconds, self._rate)
            assert self._stream is not None
            while self._index < round(seconds * self._rate):
                self._frame, self._index = next(self._stream), self._index + 1
        except (StopIteration, OSError, RuntimeError) as error:
            self.close()
            problem = f"has no frame at {seconds:.2f} s: it is too short, damaged or no MP4 video"
            raise CoilError(f"{problem}; get a whole copy", path) from error
        return np.frombuffer(self._frame, np.uint8).reshape(self._shape)

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        self._path = self._stream = None

    def _open(self, path: Path, seconds: float, rate: float) -> float:
        """Returns the video's own rate."""
        ffmpeg = import_extra("imageio_ffmpeg", "video")
        self.close()
        first = round(seconds * rate)
        start = ["-ss", f"{(first - 0.25) / rate:.6f}"] if first else []  # early, as a seek drops all that is before it
        even = ["-an", "-vf", f"fps={rate:.6f}:start_time=0"]
        self._stream = stream = ffmpeg.read_frames(
            path.absolute(), input_params=STRICTLY_MP4 + start, output_params=even
        )
        self._path, self._rate, self._index = path, rate, first - 1
        header = next(stream)
        width, height = header["size"]
        limits.check_picture(path.name, height, width)
        self._shape = (height, width, 3)
        return float(header["fps"])
