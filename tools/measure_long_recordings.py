"""Measure `separate` on whole recordings: conversations that are made here, calls and a meeting."""

import argparse
import json
import logging
import subprocess
import sys
import tempfile
import time
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from tqdm import tqdm

from benchmarks import cli
from benchmarks.audio import find_audio, probe_audio, read_audio
from benchmarks.metrics.built_in import si_sdr
from benchmarks.runtime.process import available_cores
from benchmarks.separation.separator import Recording, Separator
from benchmarks.separation.turns import find_turns
from benchmarks.separation.voices import passages
from benchmarks.storage.files import write_text
from tools.conversations import RATE, conversations

FORMAT_VERSION = 2


def separate(separator: Separator, mixture: np.ndarray, rate: int) -> tuple[np.ndarray, bool]:
    """The voices, and whether they came with a warning."""
    logger, warnings = logging.getLogger("benchmarks.separation"), BufferingHandler(100)
    logger.handlers = [warnings]
    outputs = np.hstack(list(separator.stream(Recording.of(mixture[None], rate))))
    return outputs[: separator.outputs], any(
        record.levelno == logging.WARNING for record in warnings.buffer
    )


def measure(
    separator: Separator, mixture: np.ndarray, sources: np.ndarray, rate: int
) -> dict[str, Any]:
    """For two sources, the mean SI-SDRi. For one, the share of the energy in the fuller file."""
    outputs, warned = separate(separator, mixture, rate)
    energies = np.square(outputs, dtype=np.float64).sum(axis=1)
    found = {"speakers": int(np.count_nonzero(energies)), "warned": warned}
    if len(sources) == 1:
        return found | {"share": round(energies.max() / energies.sum(), 4)}
    outputs[energies == 0] = mixture  # an empty file has no SI-SDR, and has gained nothing
    scores = np.array([[si_sdr(source, each) for each in outputs] for source in sources])
    after = scores[linear_sum_assignment(scores, maximize=True)].mean()
    return found | {"si_sdri": round(after - np.mean([si_sdr(s, mixture) for s in sources]), 2)}


def measure_call(separator: Separator, path: Path) -> dict[str, Any]:
    """A call with one person on each of two channels, mixed down."""
    (left, rate), (right, _) = (read_audio(path, channel=channel) for channel in (0, 1))
    return {"name": path.stem, **measure(separator, left + right, np.stack([left, right]), rate)}


def own_shares(outputs: np.ndarray, speaking: np.ndarray) -> list[float]:
    """Of the energy where each person speaks alone, the share in their own file.

    Args:
        speaking: `(2, L)`, true where each speaks.
    """
    energies = (speaking & ~speaking[::-1]) @ np.square(outputs, dtype=np.float64).T
    shares = energies / energies.sum(axis=1, keepdims=True)
    return shares[linear_sum_assignment(shares, maximize=True)].round(4).tolist()


def measure_meeting(separator: Separator, path: Path) -> dict[str, Any]:
    """A talk of two, whose turns are in an RTTM file beside it. The DER has no collar."""
    from pyannote.core import Annotation, Segment, Timeline
    from pyannote.metrics.diarization import DiarizationErrorRate

    mixture, rate = read_audio(path)
    outputs, warned = separate(separator, mixture, rate)
    truth, ours = Annotation(), Annotation()
    for fields in map(str.split, path.with_suffix(".rttm").read_text().splitlines()):
        truth[Segment(float(fields[3]), float(fields[3]) + float(fields[4]))] = fields[7]
    if len(truth.labels()) != 2:
        raise SystemExit(f"{path}: its RTTM file names {len(truth.labels())} speakers, not 2")
    speaking = np.zeros((2, len(mixture)), bool)
    for turn, _, name in truth.itertracks(yield_label=True):
        speaking[truth.labels().index(name), round(turn.start * rate) : round(turn.end * rate)] = 1
    for speaker, turns in enumerate(find_turns(passages([outputs], rate))):
        for start, length in turns:
            ours[Segment(start, start + length), speaker] = speaker
    error = DiarizationErrorRate()(truth, ours, uem=Timeline([Segment(0, len(mixture) / rate)]))
    shares = own_shares(outputs, speaking)
    return {"name": path.stem, "warned": warned, "own_shares": shares, "der": round(error, 4)}


def measure_speed(path: Path) -> dict[str, Any]:
    """The whole command with its defaults, in a process of its own. It needs Linux."""
    import resource

    info, started = probe_audio(path), time.monotonic()
    with tempfile.TemporaryDirectory() as out:
        subprocess.run(
            [sys.executable, "-m", "benchmarks.separate", path, "--out", out], check=True
        )
        seconds = time.monotonic() - started
    return {
        "audio_seconds": info.frames / info.sample_rate,
        "sample_rate": info.sample_rate,
        "seconds": round(seconds, 1),
        "peak_megabytes": round(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1.024e-3),
        "cores": available_cores(),
    }


def main() -> None:
    """Print the means, and store each recording's figures if asked."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speakers", type=Path, help="such as corpora/LibriSpeech/test-clean")
    parser.add_argument("--noise", type=Path, required=True, help="a folder, as for data.noise")
    parser.add_argument("--split", choices=("dev", "test"), default="test", help="of the noises")
    parser.add_argument("--pairs", type=int, default=8, help="of each kind in each condition")
    parser.add_argument("--calls", type=Path, help="a folder of calls with two channels")
    parser.add_argument("--real", type=Path, help="a real talk, with NAME.rttm beside it")
    parser.add_argument("--timed", type=Path, help="a long recording, to time the command on")
    parser.add_argument("--method")
    parser.add_argument("--checkpoint", type=Path)
    parser.add_argument("--nfe", type=cli.positive_int)
    parser.add_argument("--out", type=Path, help="a JSON file for the figures")
    flags = parser.parse_args()

    speeds = [measure_speed(flags.timed)] if flags.timed else []
    separator = Separator(flags.method, flags.nfe, flags.checkpoint)
    made = [
        {"kind": each.kind, "condition": each.condition, "number": each.number}
        | measure(separator, each.mixture, each.sources, RATE)
        for each in tqdm(conversations(flags.speakers, flags.noise, flags.split, flags.pairs))
    ]
    if made:
        print(pd.DataFrame(made).drop(columns="number").groupby(["kind", "condition"]).mean())
    calls = (
        [measure_call(separator, each) for each in find_audio(flags.calls)] if flags.calls else []
    )
    meetings = [measure_meeting(separator, flags.real)] if flags.real else []
    print(*calls, *meetings, *speeds, sep="\n")
    if flags.out:
        record, hardware = separator.system.record, separator.sampler.hardware
        document = {
            "format": "floss-bench long recordings",
            "format_version": FORMAT_VERSION,
            "speakers": flags.speakers.name,
            "method": record.method,
            "checkpoint_digest": record.checkpoint_digest,
            "nfe": record.requested_nfe,
            "device": f"{hardware.name}, {hardware.precision}",
            "made": made,
            "calls": calls,
            "meetings": meetings,
            "speeds": speeds,
        }
        write_text(flags.out, json.dumps(document, indent=1) + "\n")


if __name__ == "__main__":
    main()
