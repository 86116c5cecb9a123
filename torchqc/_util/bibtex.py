"""A paper's reference, which is one line of text, as an entry for BibTeX."""

import re
import unicodedata

_ARTICLE = re.compile(
    r"(?P<author>.+), (?P<journal>[^,]+) (?P<volume>\d+), (?P<pages>[\w–-]+) \((?P<year>\d{4})\)"
)
_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPECIAL |= {"{": r"\textbraceleft{}", "}": r"\textbraceright{}"} | {sign: "\\" + sign for sign in "&%$#_"}


def entry(reference: str, doi: str, keys: set[str]) -> str:
    """An `@article` if the reference reads as one, and otherwise a `@misc` with the reference as its note.

    Its key is the first author's surname and the year, made to differ from the `keys`, which it joins.
    """
    text = "".join(_SPECIAL.get(sign, sign) for sign in " ".join(reference.split()))
    article = _ARTICLE.fullmatch(text)
    fields = article.groupdict() if article else {"note": text}
    if article:
        names = re.split(r", and |, | and ", fields["author"].replace(" et al.", " and others").rstrip("."))
        fields["author"] = " and ".join(names)
    if doi:
        fields["doi"] = doi
    first_author = re.split(r",| and | et al", text)[0]
    surname = unicodedata.normalize("NFKD", first_author.removesuffix(" project").split()[-1])
    stem = re.sub("[^A-Za-z]", "", surname) + "".join(re.findall(r"\((\d{4})\)", text)[-1:])
    key = stem
    count = 1
    while key in keys:
        count += 1
        key = f"{stem}-{count}"
    keys.add(key)
    lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
    return f"@{'article' if article else 'misc'}{{{key},\n{lines}}}\n"


def comment(text: str) -> str:
    """One line that BibTeX skips. It would take any @ in it for the start of an entry."""
    return f"% {' '.join(text.replace('@', ' at ').split())}\n"
