"""Words, which name iterated integrals, and the two products of them."""

import collections
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence

from .._checks import describe

Word = tuple[int, ...]
Polynomial = dict[Word, float]
PolynomialLike = int | Sequence[int] | Mapping[Word, float]


def as_polynomial(x: PolynomialLike) -> Polynomial:
    """From a letter, a sequence of letters, or a mapping from words to coefficients."""
    items = x.items() if isinstance(x, Mapping) else [(x, 1)]
    try:
        return _collect((_as_word(word), weight) for word, weight in items)
    except TypeError:
        raise TypeError(
            "Expected a word such as (1, 0), or a mapping from words to coefficients, "
            f"but got {describe(x)}."
        ) from None


def _as_word(letters: int | Sequence[int]) -> Word:
    if isinstance(letters, Iterable):
        return tuple(map(operator.index, letters))
    return (operator.index(letters),)


def _collect(terms: Iterable[tuple[Word, float]]) -> Polynomial:
    total: Polynomial = collections.defaultdict(int)
    for word, weight in terms:
        total[word] += weight
    return {word: weight for word, weight in total.items() if weight != 0}


def _products(u: PolynomialLike, v: PolynomialLike) -> list[tuple[Word, Word, float]]:
    left, right = as_polynomial(u).items(), as_polynomial(v).items()
    return [(a, b, p * q) for a, p in left for b, q in right]


def _interleavings(u: Word, v: Word) -> Iterator[Word]:
    if not u or not v:
        yield u + v
        return
    yield from (word + u[-1:] for word in _interleavings(u[:-1], v))
    yield from (word + v[-1:] for word in _interleavings(u, v[:-1]))


def shuffle(u: PolynomialLike, v: PolynomialLike) -> Polynomial:
    """The sum of all interleavings of u and v, as a dict from words to coefficients.

    It is integration by parts: I_u I_v = I_{u ⧢ v} for Stratonovich integrals. Each
    argument is a letter, a word or such a dict. Source: Foster, section 4.1.
    """
    return _collect(
        (word, weight)
        for a, b, weight in _products(u, v)
        for word in _interleavings(a, b)
    )


def lie_bracket(u: PolynomialLike, v: PolynomialLike) -> Polynomial:
    """[u, v] = uv − vu, with arguments and result as in `shuffle`.

    A_ij is I_{[i, j]}/2, and L_ij is (I_{[i, [j, 0]]} + I_{[j, [i, 0]]})/12.
    """
    return _collect(
        term
        for a, b, weight in _products(u, v)
        for term in ((a + b, weight), (b + a, -weight))
    )
