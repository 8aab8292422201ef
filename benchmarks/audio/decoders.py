"""Opening a file with libsndfile or, failing that, with ffmpeg if it is installed.

Both pass over much damage in silence, so this module checks that a file holds what its header
promises.
"""

import os
import re
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import soundfile

from benchmarks.audio.limits import MAX_HOURS, AudioInfo, check_limits
from methods.errors import InputError

BLOCK_FRAMES = 2**18

_UNKNOWN_LENGTH = 2**63 - 1
_MAX_DECODED_BYTES = 2**35
# No playlist formats: they would let one file make ffmpeg open others.
_FFMPEG_FORMATS = "aac,aiff,amr,asf,avi,caf,flac,matroska,mov,mp3,mpeg,mpegts,ogg,w64,wav"


def open_decoder(path: Path, stack: ExitStack) -> tuple[soundfile.SoundFile, int]:
    """The open file, which lasts as long as `stack`, and its true length."""
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path}: links to {path.readlink()}, which is gone")
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty")
    try:
        return _open_with_libsndfile(path, stack)
    except _NeedsFfmpeg as reason:
        file = _open_with_ffmpeg(path, str(reason), stack)
        return file, file.frames


def truncated(path: Path, detail: str = "it ends before its header says") -> InputError:
    """The error for a file that lacks part of its audio."""
    return InputError(f"{path}: truncated or damaged: {detail}")


class _SequentialFile(soundfile.SoundFile):
    """Keeps soundfile from seeking after every read, which disturbs the MP3 decoder."""

    def seekable(self) -> bool:
        return False

    def can_seek(self) -> bool:
        return bool(super().seekable())


class _NeedsFfmpeg(Exception):
    """libsndfile cannot read all of a file. The message says why."""


def _open_with_libsndfile(path: Path, stack: ExitStack) -> tuple[soundfile.SoundFile, int]:
    """The open file and its true length."""
    has_length_tag = _check_mp3_tag(path)
    # Given a descriptor, libsndfile goes by the content alone, whatever the name or its encoding.
    descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
    try:
        file = stack.enter_context(_SequentialFile(descriptor))
    except soundfile.LibsndfileError:
        raise _NeedsFfmpeg("not audio in a known format, or damaged") from None
    if _is_cut_short(path, file):
        raise truncated(path)
    if file.frames == 0:
        raise _NeedsFfmpeg("holds no samples, by its header")
    if file.frames == _UNKNOWN_LENGTH:
        raise _NeedsFfmpeg("has no stated length")
    if not file.can_seek():  # telephone codecs, some of which ffmpeg decodes wrongly
        return _seekable_copy(path, file, stack), file.frames
    if not file.subtype.startswith("MPEG") or has_length_tag:
        return file, file.frames

    # libsndfile guesses this length from the first frame's bit rate, and reads no further.
    frames = 0
    try:
        while count := len(file.read(min(BLOCK_FRAMES, file.frames - frames), "float32")):
            frames += count
    except soundfile.LibsndfileError:
        frames = 0
    unread = path.stat().st_size - os.lseek(descriptor, 0, os.SEEK_CUR)
    if frames == 0 or (frames == file.frames and unread > 512):
        raise _NeedsFfmpeg("an MP3 file with no stated length")
    return file, frames


def _seekable_copy(path: Path, file: soundfile.SoundFile, stack: ExitStack) -> soundfile.SoundFile:
    """Decode `file` to a temporary one, which lasts as long as `stack`."""
    check_limits(path, AudioInfo(file.frames, file.samplerate, file.channels))
    decoded = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "decoded.w64"
    try:
        with soundfile.SoundFile(decoded, "w", file.samplerate, file.channels, "FLOAT") as copy:
            while len(block := file.read(min(BLOCK_FRAMES, file.frames - copy.frames), "float32")):
                copy.write(block)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: cannot be decoded into {decoded.parents[1]}: {error}") from None
    opened: soundfile.SoundFile = stack.enter_context(soundfile.SoundFile(decoded))
    return opened


def _check_mp3_tag(path: Path) -> bool:
    """Whether `path` is an MP3 file that states its length. If so, check it against its size."""
    with path.open("rb") as file:
        head, start = file.read(64), 0
        if head.startswith(b"ID3"):
            start = 10 + sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))
            file.seek(start)
            head = file.read(64)
    tag = re.match(rb"\xff.{1,40}?(?:Xing|Info)...(.).{4}(.{4})", head, re.DOTALL)
    if tag and tag[1][0] & 3 == 3 and 0.99 * int.from_bytes(tag[2]) > path.stat().st_size:
        raise truncated(path)
    return tag is not None


def _is_cut_short(path: Path, file: soundfile.SoundFile) -> bool:
    """libsndfile shortens a truncated file to what is there, and says so only in its log."""
    log = file.extra_info
    if file.format == "OGG":
        # Recorders often omit the end mark, but they do not stop in the middle of a page.
        return not _ends_with_ogg_page(path)
    sizes = re.findall(r"(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)\)", log)
    for stated, found in sizes:
        # Programs that write to a pipe cannot go back, and state about 2 or 4 GB instead.
        is_placeholder = any(abs(int(stated) - size) < 2**25 for size in (2**31, 2**32))
        if int(stated) > int(found) + 8 and not is_placeholder:
            return True
    return False


def _ends_with_ogg_page(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2**16, 0))
        tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]  # 27 bytes of header, segment sizes, then the segments
    return len(page) > 26 and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])


def _open_with_ffmpeg(path: Path, reason: str, stack: ExitStack) -> soundfile.SoundFile:
    """Decode the first audio stream to a temporary file, which lasts as long as `stack`."""
    if (ffmpeg := shutil.which("ffmpeg")) is None:
        raise InputError(
            f"{path}: {reason}. For M4A, video and the like, install ffmpeg, "
            "or convert the file to WAV or FLAC"
        )
    decoded = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "decoded.wav"
    command = [ffmpeg, "-nostdin", "-v", "error", "-protocol_whitelist", "file"]
    command += ["-format_whitelist", _FFMPEG_FORMATS, "-i", f"file:{path}", "-map", "0:a:0"]
    command += ["-t", str(MAX_HOURS * 3600 + 1), "-fs", str(_MAX_DECODED_BYTES)]
    command += ["-c:a", "pcm_f32le", "-rf64", "auto", str(decoded)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if "No space left" in result.stderr:
        raise InputError(f"{path}: no space left in {tempfile.gettempdir()} to decode it")
    if "matches no streams" in result.stderr:
        raise InputError(f"{path}: has no audio track")
    if result.returncode != 0:
        raise InputError(f"{path}: {reason}")
    if result.stderr:
        detail = re.sub(r"\[.*? @ \w+\] ", "", result.stderr.splitlines()[0])
        raise truncated(path, detail)
    if decoded.stat().st_size >= _MAX_DECODED_BYTES:
        raise InputError(f"{path}: decodes to more than the limit of {_MAX_DECODED_BYTES >> 30} GB")
    file: soundfile.SoundFile = stack.enter_context(soundfile.SoundFile(decoded))
    if file.frames == 0:
        raise InputError(f"{path}: holds no samples")
    return file
