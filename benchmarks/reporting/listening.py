"""One HTML file that plays the saved audio of runs side by side. See docs/reports.md."""

import base64
import hashlib
import io
import logging
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import soundfile
from matplotlib import colormaps
from PIL import Image
from scipy.signal import ShortTimeFFT

from benchmarks.audio import read_audio
from benchmarks.data import Example, MixtureSet, open_corpus
from benchmarks.data.mixing import fit_length
from benchmarks.data.splits import corpus_slug
from benchmarks.evaluation.run_folder import audio_names, saved_audio
from benchmarks.metrics.registry import STANDARD_COLUMNS
from benchmarks.reporting.discover import name_runs
from benchmarks.reporting.entries import Entry
from benchmarks.reporting.markup import template_environment
from benchmarks.reporting.numbers import figure, heading
from benchmarks.storage.files import PathLike, write_text
from benchmarks.storage.records import MixtureSetRecord
from benchmarks.storage.runs import KEYS, Run, find_runs, study_name
from benchmarks.systems.recipe import resolve_data
from methods.errors import InputError
from methods.settings import Overrides

MAX_SECONDS = 30
_PEAK = 0.9
_RANGE_DB, _FRAME_SECONDS, _IMAGE_SIZE = 70, 0.032, (640, 160)  # of the spectrograms
_REMEDY = "repeat the `run` command with --save-audio"

_Cell = tuple[np.ndarray | None, dict[str, str]]
"""A signal, or None if its file cannot be read, and its scores by their headings."""

logger = logging.getLogger(__name__)


class Clip(NamedTuple):
    """The `data:` addresses of one signal's WAV audio and JPEG spectrogram."""

    audio: str
    image: str


def listen(
    runs: PathLike | Sequence[PathLike],
    *,
    data: PathLike | None = None,
    scale: str | None = None,
    settings: Overrides | None = None,
    count: int = 1,
    out: PathLike = "listening",
) -> Path:
    """Write a listening page that needs no other file, and return its path.

    The arguments are the flags of `python -m benchmarks.listen`; `settings` is `--set`. A run
    saves only its estimates, so `data` and `settings` must give its test set again.

    Raises:
        InputError: A run has no saved audio, the runs or `data` differ in their test set, or the
            page would replace a file of the user's.
    """
    if count < 1:
        raise InputError(f"count must be at least 1, not {count}")
    folders = [runs] if isinstance(runs, str | os.PathLike) else runs
    entries = _find_entries([Path(folder) for folder in folders])
    record = entries[0].run.record
    path = Path(out, f"{corpus_slug(study_name(record.test_set, record.system.scale))}.html")
    _check_replaceable(path)

    test_set = _reopen_test_set(entries[0].run, data, scale, settings)
    body = _render(entries, test_set, count).encode(errors="replace")
    write_text(path, (body + _seal(body)).decode())
    return path


def _seal(body: bytes) -> bytes:
    """The last line of a page, by which it is known to be ours and unedited."""
    return f"<!-- floss-bench listen {hashlib.sha256(body).hexdigest()} -->\n".encode()


def _check_replaceable(path: Path) -> None:
    if path.parent.exists() and not path.parent.is_dir():
        raise InputError(f"{path.parent}: is a file, not a folder")
    if path.exists():
        contents, size = path.read_bytes(), len(_seal(b""))
        if contents[-size:] != _seal(contents[:-size]):
            remedy = "move it, or change --out"
            raise InputError(f"{path}: was edited, or not written by this command; {remedy}")


def _find_entries(folders: Sequence[Path]) -> list[Entry]:
    """The runs with audio in or under `folders`, in that order, each with a name of its own."""
    runs = {run.folder.resolve(): run for folder in folders for run in _runs_with_audio(folder)}
    if not runs:
        raise InputError("no run was named")
    first, *others = runs.values()
    for run in others:
        if run.record.test_set.digest != first.record.test_set.digest:
            raise InputError(
                f"{run.folder} is a run on {_describe(run.record.test_set)}, but {first.folder} "
                f"is on {_describe(first.record.test_set)}; a page compares runs on one test set"
            )
    return name_runs([[replace(run, folder=folder)] for folder, run in runs.items()])


def _reopen_test_set(
    run: Run, data: PathLike | None, scale: str | None, overrides: Overrides | None
) -> MixtureSet:
    """The mixtures and references of `run`. Its record supplies the settings that it knows."""
    system, wanted = run.record.system, run.record.test_set
    settings = {
        **{name: value for name, value in system.settings.items() if name.startswith("data.")},
        "data.sample_rate": wanted.sample_rate,
        "data.num_sources": wanted.num_sources,
        **(overrides or {}),
    }
    resolved = resolve_data(scale or system.scale, settings)
    corpus = open_corpus(None if data is None else Path(data), resolved)
    test_set = replace(corpus.test_set().first(wanted.mixtures), sample_rate=wanted.sample_rate)
    if test_set.record.digest != wanted.digest:
        raise InputError(
            f"{run.folder} is a run on {_describe(wanted)}, but these flags give "
            f"{_describe(test_set.record)}; pass the --data, --set and --config that it had"
        )
    return test_set


def _runs_with_audio(folder: Path) -> list[Run]:
    if not folder.is_dir():
        raise InputError(f"{folder}: {'not a' if folder.exists() else 'no such'} folder")
    runs = find_runs(folder)
    if not runs:
        raise InputError(f"{folder}: no finished run here; make one with `run --save-audio`")
    faults = {run.folder: fault for run in runs if (fault := _lack_of_audio(run))}
    if len(faults) == len(runs) == 1:
        raise InputError(f"{runs[0].folder}: {faults[runs[0].folder]}")
    if len(faults) == len(runs):
        raise InputError(f"{folder}: none of its {len(runs)} runs has saved audio; {_REMEDY}")
    if faults:
        names = ", ".join(str(path.relative_to(folder)) for path in faults)
        logger.warning("%s: left out, for lack of saved audio: %s", folder, names)
    return [run for run in runs if run.folder not in faults]


def _lack_of_audio(run: Run) -> str | None:
    names = saved_audio(run.folder)
    if not names and run.record.system.kind == "external":
        return "has no saved audio, as `score` keeps no copy of the estimates"
    if not names:
        return f"has no saved audio; {_REMEDY}"
    if gone := [name for name in names if not (run.folder / name).exists()]:
        return f"lacks {len(gone)} of its saved audio files, such as {gone[0]}; {_REMEDY}"
    return None


def _describe(test_set: MixtureSetRecord) -> str:
    return f"{test_set.name} (digest {test_set.digest[:8]})"


def _rank(entries: Sequence[Entry]) -> tuple[str, "pd.Series[float]"]:
    """SI-SDRi or else a metric that all have, and each mixture's mean of it, best first."""
    for metric in ("si_sdri", *STANDARD_COLUMNS):
        if all(entry.scores[metric].notna().any() for entry in entries):
            values = pd.concat([entry.scores[metric] for entry in entries])
            means = values.groupby(level="mixture").mean().dropna()
            return metric, means.sort_values(ascending=False, kind="stable")
    raise InputError(
        "the runs share no metric to rank mixtures by; run them with --metrics si_sdri"
    )


def choose_places(size: int, count: int) -> dict[int, str]:
    """Up to `count` each of the best, median and worst of `size`, so no system is flattered."""
    places, first_median = range(size), max(size - count, 0) // 2
    titles = dict.fromkeys(places[first_median : first_median + count], "Median")
    titles |= dict.fromkeys(places[size // 2 :][-count:], "Worst")
    titles |= dict.fromkeys(places[: (size + 1) // 2][:count], "Best")
    return dict(sorted(titles.items()))


def _render(entries: Sequence[Entry], test_set: MixtureSet, count: int) -> str:
    metric, means = _rank(entries)
    rate, sections = test_set.record.sample_rate, []
    for place, title in choose_places(len(means), count).items():
        example = test_set[test_set.names.index(means.index[place])]
        mean, seconds = figure(means.iloc[place], metric), len(example.mixture) / rate
        rows = _rows(example, entries, rate)
        sections.append((place + 1, title, example.name, mean, seconds, rows))
    template = template_environment(autoescape=True).get_template("listening.html")
    return template.render(
        test_set=entries[0].run.record.test_set,
        scales=sorted({entry.system.scale for entry in entries if entry.system.scale}),
        metric=heading(metric),
        ranked=len(means),
        sections=sections,
        max_seconds=MAX_SECONDS,
        range_db=_RANGE_DB,
    )


def _rows(example: Example, entries: Sequence[Entry], rate: int) -> list[tuple[str, object]]:
    """The mixture, the references and each system's estimates, each as a clip with its scores."""
    length = MAX_SECONDS * rate
    heard = Example(example.name, example.mixture[:length], example.sources[:, :length])
    rows: list[tuple[str, list[_Cell]]] = [
        ("Mixture", [(heard.mixture, {})]),
        ("Reference", [(source, {}) for source in heard.sources]),
        *((entry.full_name, list(_estimates(entry.run, heard, rate))) for entry in entries),
    ]
    clips = iter(make_clips([each for _, row in rows for each, _ in row if each is not None], rate))
    return [
        (name, [(None if signal is None else next(clips), scores) for signal, scores in row])
        for name, row in rows
    ]


def _estimates(run: Run, example: Example, rate: int) -> Iterator[_Cell]:
    length, measured = len(example.mixture), run.scores.set_index(KEYS).to_dict("index")
    for k, name in enumerate(audio_names(example.name, len(example.sources))):
        try:
            saved = fit_length(read_audio(run.folder / name, rate, frames=length)[0], length)
            samples = match_level(saved, example.sources[k], example.mixture)
        except InputError as error:  # a system that returned NaN still belongs on the page
            logger.warning("%s; it cannot be played", error)
            samples = None
        values = {metric: measured[example.name, k + 1][metric] for metric in run.record.metrics}
        scores = {heading(m): "n/a" if math.isnan(v) else figure(v, m) for m, v in values.items()}
        yield samples, scores


def match_level(estimate: np.ndarray, reference: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """An estimate `(L,)` at its reference's power, since a method may leave the scale free.

    That of a silent reference is only kept from being louder than the mixture.
    """
    own, wanted, most = (np.linalg.norm(x.astype(float)) for x in (estimate, reference, mixture))
    return estimate * ((wanted or min(own, most)) / own) if own else estimate


def make_clips(signals: list[np.ndarray], rate: int) -> list[Clip]:
    """Clips with one gain, so that none is clipped, and the colour scale of the first."""
    gain = _PEAK / max(_PEAK, *(float(np.abs(signal).max()) for signal in signals))
    top_db = float(_spectrogram_db(signals[0], rate).max())
    return [
        Clip(_wav(signal * gain, rate), _jpeg(_spectrogram_db(signal, rate) - top_db))
        for signal in signals
    ]


def _spectrogram_db(signal: np.ndarray, rate: int) -> np.ndarray:
    frame = round(_FRAME_SECONDS * rate)
    padded = np.pad(signal.astype(np.float64), (0, max(frame - len(signal), 0)))
    stft = ShortTimeFFT.from_window("hann", rate, frame, frame - frame // 4)
    return 10 * np.log10(stft.spectrogram(padded, p0=0, p1=len(padded) // stft.hop + 1) + 1e-20)


def _jpeg(levels_db: np.ndarray) -> str:
    colours = colormaps["magma"](np.clip(1 + levels_db[::-1] / _RANGE_DB, 0, 1), bytes=True)
    buffer = io.BytesIO()
    Image.fromarray(colours[..., :3]).resize(_IMAGE_SIZE).save(buffer, "JPEG", quality=85)
    return _address("image/jpeg", buffer)


def _wav(signal: np.ndarray, rate: int) -> str:
    # FLAC would be smaller, but Chromium cannot always seek in it.
    buffer = io.BytesIO()
    soundfile.write(buffer, signal, rate, "PCM_16", format="WAV")
    return _address("audio/wav", buffer)


def _address(media_type: str, buffer: io.BytesIO) -> str:
    return f"data:{media_type};base64,{base64.b64encode(buffer.getvalue()).decode()}"
