"""Which of the older encodings a text that is not Unicode is in.

Label files hold few words, and on so little the detectors (chardet, charset-normalizer) take French for
Chinese. So each encoding is asked a plain question: does it give only everyday characters of its language?
"""

import codecs
import locale
import re
from collections.abc import Callable
from dataclasses import dataclass

_SAMPLED_BYTES = 2**20
_LETTER = "A-Za-zÀ-ÖØ-öø-ÿŒœŠšŽžŸ"
_WESTERN_SIGNS = re.compile(
    rf"(?<![^\0-\x7f])[\xa0°µ±²³€£©®§×÷·ºª«»¿¡–—…•™](?![^\0-\x7f])|(?<=[{_LETTER}])[’´]"  # noqa: RUF001
    rf"|[‘“„](?=[^\n]*[’”“])|(?<=[{_LETTER}\d.])[”“]"  # noqa: RUF001
)


@dataclass(frozen=True)
class CodePage:
    name: str  # as people know it
    codec: str
    is_everyday: Callable[[str], bool]


def _is_western(text: str) -> bool:
    """Accents come one or two at a time, in words that are mostly plain letters."""
    text = _WESTERN_SIGNS.sub(" ", text)
    words = [word for word in re.findall(f"[{_LETTER}]+", text) if not word.isascii()]
    return re.sub(f"[{_LETTER}]", "", text).isascii() and all(
        len(word) == 1 or (re.search("[A-Za-z]", word) and not re.search(r"[^\0-\x7f]{3}", word))
        for word in words
    )


def _is_russian(text: str) -> bool:
    words = re.findall("[А-яЁё]+", text)  # noqa: RUF001
    is_spelt = all(word.islower() or word.istitle() or word.isupper() for word in words)
    return is_spelt and re.sub("[А-яЁё№«»–—]", "", text).isascii()  # noqa: RUF001


def _within(codec: str, *ranges: tuple[int, int]) -> Callable[[str], bool]:
    """Each national standard puts its signs and its common characters first, in `ranges` of codes."""

    def is_common(character: str) -> bool:
        code = character.encode(codec, "replace")
        is_extension = codec in ("gbk", "cp949") and code[-1] < 0xA1
        return not is_extension and any(low <= int.from_bytes(code) <= high for low, high in ranges)

    return lambda text: all(is_common(character) for character in set(text) if not character.isascii())


WESTERN = CodePage("Windows-1252", "cp1252", _is_western)
_OTHERS = (
    CodePage("Shift JIS", "cp932", _within("cp932", (0x8140, 0x8396), (0x889F, 0x9872))),
    CodePage("GBK", "gbk", _within("gbk", (0xA1A1, 0xA3FE), (0xB0A1, 0xD7F9))),
    CodePage("Big5", "cp950", _within("cp950", (0xA140, 0xA3BF), (0xA440, 0xC67E))),
    CodePage("EUC-KR", "cp949", _within("cp949", (0xA1A1, 0xA3FE), (0xB0A1, 0xC8FE))),
    CodePage("Windows-1251", "cp1251", _is_russian),
)


def likely_code_pages(data: bytes) -> list[CodePage]:
    """Those that `data` may be in. Only a list of one is an answer."""
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())
    sample = sample[: sample.rfind(b"\n", 0, _SAMPLED_BYTES) if len(sample) > _SAMPLED_BYTES else None]
    texts = {page: _decoded(sample, page.codec) for page in (WESTERN, *_OTHERS)}
    possible = [page for page, text in texts.items() if text]
    likely = [page for page in possible if page.is_everyday(texts[page])]
    this_computers = codecs.lookup(locale.getencoding()).name
    if local := [page for page in likely if page.codec == this_computers]:
        return local
    if WESTERN in likely:
        return [WESTERN]
    if not likely and WESTERN in possible and not re.search(rb"[\x80-\xff]{2}", sample):
        return [WESTERN]  # with a rare sign, or a neighbouring alphabet's letter
    return likely


def _decoded(data: bytes, codec: str) -> str:
    try:
        return data.decode(codec)
    except UnicodeDecodeError:
        return ""
