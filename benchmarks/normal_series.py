"""Derives the coefficients in rglm/engine/native/normal.hpp, and prints them with their largest error."""

from __future__ import annotations

import mpmath as mp

CENTRE, TERMS = 3, 26


def growth(t: mp.mpf) -> mp.mpf:
    """Q, where exp(-z²/2) / Φ(-z) = 2 + z Q, as a function of t = (z - CENTRE) / (z + CENTRE)."""
    if abs(t) >= 1:
        return mp.sqrt(2 * mp.pi) if t > 0 else mp.sqrt(8 / mp.pi)
    z = CENTRE * (1 + t) / (1 - t)
    return (mp.npdf(z) * mp.sqrt(2 * mp.pi) / mp.ncdf(-z) - 2) / z


if __name__ == "__main__":
    mp.mp.dps = 50
    coefficients, error = mp.chebyfit(growth, [-1, 1], TERMS, error=True, asc=True)
    print(", ".join(repr(float(each)) for each in coefficients))
    print(f"largest error: {float(error):.1e}")
