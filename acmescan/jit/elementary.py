"""The exponential, the logarithm and the cotangent on the vectors of `simd`.

The C library's functions take one number at a time, which would undo the gain from vectors. These
reduce the argument to a short range and sum a Taylor series there, and are good to a few units in
the last place.
"""

import math

import numpy as np
from numpy.typing import NDArray

from acmescan.jit.compiler import jit
from acmescan.jit.simd import Vec, exponent, fma, power_of_two, splat, where

# ln 2 in two parts. The first ends in zero bits, so its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding and then subtracting it rounds to a whole number.
# The Taylor coefficients of (e^x - 1) / x in x, and of 2 atanh(x) / x, sin(x) / x and cos(x) in
# x^2.
_EXP = np.array([1 / math.factorial(k) for k in range(1, 13)])
_ATANH = np.array([2 / (2 * k + 1) for k in range(10)])
_SIN = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(10)])
_COS = np.array([(-1) ** k / math.factorial(2 * k) for k in range(10)])


@jit
def clip(x: Vec, low: float, high: float) -> Vec:
    """Hold x within the limits. NaN stays NaN."""
    return where(x < low, low, where(x > high, high, x))


@jit
def nearest(x: Vec) -> Vec:
    """Round to the nearest whole number, with ties to the even one."""
    return (x + _ROUNDER) - _ROUNDER


@jit
def _polynomial(x: Vec, coefficients: NDArray) -> Vec:
    """Evaluate a polynomial with an even number of coefficients, the lowest power first."""
    # Odd and even powers are summed apart, so that the CPU can work on both chains at once.
    square, last = x * x, len(coefficients) - 2
    even, odd = splat(coefficients[last]), splat(coefficients[last + 1])
    for k in range(last - 2, -1, -2):
        even, odd = fma(even, square, coefficients[k]), fma(odd, square, coefficients[k + 1])
    return fma(odd, x, even)


@jit
def exp_and_expm1(x: Vec) -> tuple[Vec, Vec]:
    """e^x and e^x - 1. The first underflows gradually, as the C library's does."""
    x = clip(x, -750.0, 710.0)
    # e^x = 2^k e^rest, with |rest| at most ln(2) / 2.
    k = nearest(x * (1 / _LN2_HIGH))
    rest = fma(k, -_LN2_LOW, fma(k, -_LN2_HIGH, x))
    small = rest * _polynomial(rest, _EXP)
    # 2^k may lie outside the normal floats, so it is applied as two factors.
    half = nearest(k * 0.5)
    first, second = power_of_two(half), power_of_two(k - half)
    scale = first * second
    return (small + 1.0) * first * second, fma(small, scale, scale - 1.0)


@jit
def exp(x: Vec) -> Vec:
    """e^x."""
    return exp_and_expm1(x)[0]


@jit
def log(x: Vec) -> Vec:
    """ln(x) for a positive x."""
    # x = 2^k m with m between 1 / sqrt(2) and sqrt(2), and ln(m) = 2 atanh((m - 1) / (m + 1)).
    k = exponent(x * 1.4142135623730951)
    mantissa = x * power_of_two(-k)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return fma(k, _LN2_HIGH, fma(s, _polynomial(s * s, _ATANH), k * _LN2_LOW))


@jit
def log1p(x: Vec) -> Vec:
    """ln(1 + x), with the rounding error of the sum put back."""
    rounded = x + 1.0
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@jit
def cot_pi(p: Vec) -> Vec:
    """cot(pi p) for p between 0 and 1."""
    x = math.pi * where(p > 0.5, p - 1.0, p)
    return _polynomial(x * x, _COS) / (x * _polynomial(x * x, _SIN))
