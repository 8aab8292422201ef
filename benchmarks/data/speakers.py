"""Corpora of single-speaker recordings: LibriSpeech, LibriTTS-R, or a folder of speakers."""

import logging
import re
from abc import abstractmethod
from collections import defaultdict
from itertools import combinations
from pathlib import Path, PurePosixPath

from benchmarks.audio import find_audio, subfolders
from benchmarks.data.base import Corpus, MixtureSet, TrainingStream
from benchmarks.data.layouts import is_premixed, role_of_folder
from benchmarks.data.mixing import DynamicMixer, cropped_mixture, draw_mixtures
from benchmarks.data.recordings import Utterances, channel_notes, librivox_readers, sampled_digest
from benchmarks.data.settings import SUBSETS, DataSettings
from benchmarks.data.splits import (
    Split,
    corpus_slug,
    divide,
    find_splits,
    is_only_a_split,
    no_split,
    set_name,
    split_of,
)
from benchmarks.storage.text import read_text, readable
from methods.errors import InputError

_EXPECTED = (
    "expected one subfolder of audio per speaker, train/dev/test folders of speakers, or a set "
    "of mixtures such as mix/, s1/, s2/"
)
_TOO_LITTLE = "; each speaker needs 3 files of different names, or 30 s"
_NOISE = r"(.*[-_])?(noises?|rirs?)([-_].*)?|music|musan"
# Besides the names that `LAYOUTS` gives to mixtures and sources.
_NOT_A_SPEAKER = {
    "mixtures": r"(noisy|reverb|enhanced|separated)([-_].+)?",
    "sources": r"(clean|(source|reference|target|estimate)s?)([-_][a-z_]+)?",
    "a split": r"(train|test|valid|eval)(ing|uation|ation|set)?|s[di]_(tr|dt|et)(_\w+)?",
    "a group of speakers": r"dr[1-8]|wavs?|wav\d+k?(_[a-z_]+)?|audio|flac|speech",
}

Speakers = dict[str, list[Path]]

logger = logging.getLogger(__name__)


class MixedCorpus(Corpus):
    """Mixes the recordings of different speakers as the paper does."""

    def __init__(self, root: Path, settings: DataSettings) -> None:
        self._root, self._settings = root, settings
        self._notes: list[str] = []

    @abstractmethod
    def _utterances(self, split: Split) -> Utterances:
        """The recordings of a split."""

    def training_stream(self, seed: int) -> TrainingStream:
        utterances = self._utterances("train")
        for note in [*self._notes, *channel_notes(utterances.one_per_speaker())]:
            logger.info("%s: %s", self._root, note)
        return TrainingStream(
            DynamicMixer(utterances, self._settings, seed),
            digest=utterances.digest,
            speech=utterances,
            contents=sampled_digest(len(utterances), lambda index: [utterances[index]]),
            speakers=frozenset(self._speaker_names(utterances).values()),
        )

    def _fixed_set(self, split: Split, count: int) -> MixtureSet:
        utterances = self._utterances(split)
        if not (drawn := draw_mixtures(utterances, count, self._settings, split)):
            raise InputError(
                f"{self._root}: too few {split} speakers have audio that is not silent"
            )
        seconds, speakers = self._settings.test_seconds, self._speaker_names(utterances)
        items = [cropped_mixture(f"mix{n:04d}", c, seconds, speakers) for n, c in enumerate(drawn)]
        used = [crop.utterance for crops in drawn for crop in crops]
        files_of = defaultdict(list)
        for utterance in used:
            files_of[speakers[utterance.speaker]].append(utterance)
        name, rate = set_name(self.name, split), self._settings.sample_rate
        notes = self._notes + channel_notes(used)
        return MixtureSet(name, items, rate, self.synthetic, notes=notes, files_of=files_of)

    def _speaker_names(self, utterances: Utterances) -> dict[int, str]:
        return {
            each.speaker: min(
                librivox_readers([each.id]),
                default=f"{self.name}:{readable(utterances.speakers[each.speaker])}",
            )
            for each in utterances.one_per_speaker()
        }


class SpeakerCorpus(MixedCorpus):
    """Folders of speakers, each in one split alone. Of too few, the audio is divided instead."""

    def __init__(self, root: Path, settings: DataSettings, synthetic: bool = False) -> None:
        super().__init__(root, settings)
        self.synthetic, self._shares_speakers = synthetic, False
        self._remedy = "expected a folder {split}/ with one subfolder per speaker"
        if folders := find_splits(root):
            self._splits = {split: self._speakers(paths) for split, paths in folders.items()}
            self._check_disjoint()
        elif is_only_a_split(root.name) and split_of(root.name) != "train" and subfolders(root):
            self._splits = {"test": self._speakers([root])}
            self._remedy = "give the folder that holds all the splits"
        else:
            self._splits = self._divide(self._speakers([root]))
        self.name = self._find_name()

    def _with_other_splits(self) -> Corpus:
        is_split = self._root in find_splits(self._root.parent).get("test", [])
        return SpeakerCorpus(self._root.parent, self._settings) if is_split else self

    def _utterances(self, split: Split) -> Utterances:
        if split not in self._splits:
            raise no_split(self._root, split, self._remedy.format(split=split))
        files = {
            speaker: [file for folder in folders for file in find_audio(folder)]
            for speaker, folders in self._splits[split].items()
        }
        if self._settings.subset is not None:
            files = self._in_subset(self._settings.subset, split, files)
        part, channel = split if self._shares_speakers else None, self._settings.channel
        utterances = Utterances(self._root, files, channel, lenient=split == "train", part=part)
        if (count := len(utterances.one_per_speaker())) < self._settings.num_sources:
            raise InputError(
                f"{self._root}: mixtures of {self._settings.num_sources} need as many speakers, "
                f"but the {split} split has audio of {count}{_TOO_LITTLE if part else ''}"
            )
        return utterances

    def _in_subset(self, subset: str, split: Split, files: Speakers) -> Speakers:
        """Those that `subset` lists, by name or as `SPLIT/NAME`. The latter must be there."""
        text = read_text(SUBSETS.get(subset) or Path(subset).expanduser())
        lines = map(str.strip, text.split("\n"))
        paths = [PurePosixPath(line) for line in lines if line and not line.startswith("#")]
        listed = {path.name: split_of(path.parts[0]) for path in paths if path.parts}
        files = {
            speaker: kept
            for speaker, own in files.items()
            if (kept := [file for file in own if file.stem in listed or file.name in listed])
        }
        found = {name for own in files.values() for file in own for name in (file.stem, file.name)}
        if missing := [name for name, own in listed.items() if own == split and name not in found]:
            raise InputError(
                f"{self._root}: lacks {len(missing)} {split} utterances of the subset {subset}, "
                f"such as {missing[0]}"
            )
        return files

    def _speakers(self, folders: list[Path]) -> Speakers:
        """The subfolders by name, unless their names or contents show them to be no speakers."""
        speakers: Speakers = {}
        for inner in (inner for folder in folders for inner in subfolders(folder)):
            if re.fullmatch(_NOISE, inner.name.lower()) and find_audio(inner):
                self._notes.append(f"{readable(inner.name)}/ is no speaker, and was left out")
                continue
            if (other := _other_than_a_speaker(inner.name)) and find_audio(inner):
                raise InputError(
                    f"{self._root}: not a corpus: {inner.name}/ looks like {other}, not a speaker; "
                    f"{_EXPECTED}{_look_inside([inner])}"
                )
            speakers.setdefault(inner.name, []).append(inner)
        return speakers

    def _divide(self, speakers: Speakers) -> dict[Split, Speakers]:
        names = [name for name in speakers if find_audio(speakers[name][0])]
        hint = _look_inside([folder for (folder,) in speakers.values()])
        if len(names) < 2 or hint or re.fullmatch(_NOISE, self._root.name.lower()):
            raise InputError(f"{self._root}: not a corpus; {_EXPECTED}{hint}")
        parts = divide(names, least := self._settings.num_sources)
        self._remedy = f"with a subset, three splits need {3 * least} speakers, not {len(names)}"
        self._shares_speakers = len(parts) == 1 and self._settings.subset is None
        held = "some audio of each" if self._shares_speakers else f"{len(parts['test'])} of them"
        self._notes.append(
            f"the {len(names)} subfolders were taken for speakers, and {held} for the test"
        )
        if self._shares_speakers:
            parts["train"] = parts["dev"] = names
        return {split: {name: speakers[name] for name in part} for split, part in parts.items()}

    def _check_disjoint(self) -> None:
        for (first, ours), (second, theirs) in combinations(self._splits.items(), 2):
            if shared := sorted(ours.keys() & theirs.keys()):
                raise InputError(
                    f"{self._root}: speaker {shared[0]!r} is in both the {first} and the {second} "
                    f"split ({len(shared)} in all); splits must not share a speaker"
                )

    def _find_name(self) -> str:
        """LibriSpeech is known by its files, whatever its folder is called."""
        folders = [each[0] for speakers in self._splits.values() for each in speakers.values()]
        if not folders:
            raise InputError(f"{self._root}: not a corpus; {_EXPECTED}")
        folder = folders[0]
        is_librispeech = all(re.search(r"-(clean|other)", f.parent.name) for f in folders) and any(
            re.fullmatch(r"\d+-\d+-\d+\.flac", path.name) for path in find_audio(folder)
        )
        if not is_only_a_split(self._root.name):
            return "librispeech" if is_librispeech else corpus_slug(self._root.name)
        corpus = "librispeech" if is_librispeech else corpus_slug(self._root.parent.name)
        is_usual = self._root.name.lower() in ("test", "test-clean")
        return corpus if is_usual else f"{corpus}-{corpus_slug(self._root.name)}"


def _other_than_a_speaker(name: str) -> str | None:
    """What a folder's name shows it to be, if that is no speaker."""
    for kind, names in _NOT_A_SPEAKER.items():
        if re.fullmatch(names, name.lower()):
            return kind
    # A speaker may be called Val or Dev, so those count in lower case only.
    return "a split" if is_only_a_split(name) and name.islower() else role_of_folder(name)


def _look_inside(folders: list[Path]) -> str:
    """A pointer to those supposed speakers that are whole corpora, if any are."""

    def holds_corpus(folder: Path) -> bool:
        candidates = [folder, *subfolders(folder)]  # LibriMix has two levels: wav16k/min/test
        return any(find_splits(path) or is_premixed(path) for path in candidates)

    inner = [str(folder) for folder in folders if holds_corpus(folder)]
    return f". Look inside {' or '.join(inner[:3])}" if inner else ""
