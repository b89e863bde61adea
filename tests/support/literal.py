"""Zucker (2003) written out slowly, equation by equation, as the oracle of the fast code."""

import math


def correlation(f, g, s):
    """C(s) = R(s) / (s_f s_g) of section 2.2. Beyond its ends, g is zero."""
    size = len(f)
    r = sum(f[n] * g[n - s] for n in range(size) if 0 <= n - s < size) / size
    s_f = math.sqrt(sum(value**2 for value in f) / size)
    s_g = math.sqrt(sum(value**2 for value in g) / size)
    return r / (s_f * s_g)


def sa(c):
    return sum(c) / len(c)


def dc(c):
    return math.sqrt(sum(value**2 for value in c) / len(c))


def ml(c):
    return math.sqrt(1 - math.prod(1 - value**2 for value in c) ** (1 / len(c)))


def ml_error(ml_of, s, total_bins, h):
    """The error formula of section 3.1, with the second derivative by differences."""
    top = ml_of(s)
    second = (ml_of(s + h) - 2 * top + ml_of(s - h)) / h**2
    return math.sqrt(-1 / (total_bins * second / top * top**2 / (1 - top**2)))


def weighted_correlation(x, f, w, g, s):
    """The same C for pixels at any places x, with weights w and the template as a function."""
    shifted = [g(place - s) for place in x]
    cross = sum(wn * fn * gn for wn, fn, gn in zip(w, f, shifted, strict=True))
    power_f = sum(wn * fn**2 for wn, fn in zip(w, f, strict=True))
    power_g = sum(wn * gn**2 for wn, gn in zip(w, shifted, strict=True))
    return cross / math.sqrt(power_f * power_g)
