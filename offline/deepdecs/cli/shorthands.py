"""Forms of the command line that the parser lacks, rewritten into those that it has."""

from pathlib import Path

PICTURE = "tracks.png"


def spelt_out(words: list[str]) -> list[str]:
    return _with_a_file_to_plot(_one_flag_for_each_recording(words))


def _one_flag_for_each_recording(words: list[str]) -> list[str]:
    """`--tracks a b`, which is what a shell makes of a pattern, as `--tracks a --tracks b`."""
    spread: list[str] = []
    for word in words:
        spread += ["--tracks", word] if spread[-2:-1] == ["--tracks"] and _is_recording(word) else [word]
    return spread


def _with_a_file_to_plot(words: list[str]) -> list[str]:
    """`inspect --plot` may stand alone, or before the recording."""
    if words[:1] != ["inspect"] or "--plot" not in words:
        return words
    after = words.index("--plot") + 1
    is_alone = after == len(words) or words[after].startswith("-") or _is_recording(words[after])
    return [*words[:after], PICTURE, *words[after:]] if is_alone else words


def _is_recording(word: str) -> bool:
    from deepdecs.mobile.recordings.finding import is_recording  # too slow to import for every command

    return is_recording(Path(word))
