// A vector of doubles as wide as the target allows, and exp and log on it.
#pragma once

#include <cstdint>

namespace rglm {
namespace {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

typedef double vec __attribute__((vector_size(8 * kLanes), may_alias));
typedef double unaligned_vec __attribute__((vector_size(8 * kLanes), may_alias, aligned(1)));
typedef std::uint64_t bits __attribute__((vector_size(8 * kLanes)));

#define RGLM_INLINE inline __attribute__((always_inline))

constexpr double kInfinity = __builtin_inf();
constexpr double kNaN = __builtin_nan("");
constexpr double kEpsilon = 0x1p-52;
constexpr double kPi = 3.14159265358979323846;
// log 2 in two parts. The first has few enough bits that its product with any exponent is exact.
constexpr double kLog2High = 0x1.62e42fefa0000p-1;
constexpr double kLog2Low = 0x1.cf79abc9e3b3ap-40;
// Adding this rounds a double to an integer and leaves that integer in the low bits.
constexpr double kRounder = 0x1.8p52;

RGLM_INLINE vec splat(double x) { return x - vec{}; }
RGLM_INLINE vec magnitude(vec x) { return (vec)((bits)x & 0x7fffffffffffffffULL); }
// These keep a NaN in x.
RGLM_INLINE vec at_least(vec x, vec low) { return x < low ? low : x; }
RGLM_INLINE vec at_least(vec x, double low) { return at_least(x, splat(low)); }
RGLM_INLINE vec at_most(vec x, double high) { return x > high ? splat(high) : x; }
RGLM_INLINE vec clamp(vec x, double low, double high) { return at_most(at_least(x, low), high); }

RGLM_INLINE double total(vec x) {
    typedef double two __attribute__((vector_size(16)));
    two pairs[kLanes / 2];
    __builtin_memcpy(pairs, &x, sizeof x);
    for (int half = kLanes / 4; half > 0; half /= 2)
        for (int i = 0; i < half; ++i) pairs[i] += pairs[i + half];
    return pairs[0][0] + pairs[0][1];
}

RGLM_INLINE void raise_to_largest(double& highest, vec x) {
    for (int i = 0; i < kLanes; ++i) highest = x[i] > highest ? x[i] : highest;
}

template <class Scalar>
RGLM_INLINE vec each_lane(vec x, Scalar scalar) {
    for (int i = 0; i < kLanes; ++i) x[i] = scalar(x[i]);
    return x;
}

RGLM_INLINE vec square_root(vec x) {
    return each_lane(x, [](double lane) { return __builtin_sqrt(lane); });
}

// Even and odd terms run as two chains, which halves the latency of Horner's rule.
template <int N>
RGLM_INLINE vec polynomial(vec x, const double (&c)[N]) {
    static_assert(N % 2 == 0);
    const vec square = x * x;
    vec even = splat(c[N - 2]), odd = splat(c[N - 1]);
#pragma GCC unroll 16
    for (int i = N - 4; i >= 0; i -= 2) {
        even = even * square + c[i];
        odd = odd * square + c[i + 1];
    }
    return even + x * odd;
}

RGLM_INLINE vec nearest(vec x) { return (x + kRounder) - kRounder; }
RGLM_INLINE vec two_to(vec whole) { return (vec)((bits)(whole + (kRounder + 1023)) << 52); }

RGLM_INLINE vec less_logs_of_two(vec x, vec k) { return (x - k * kLog2High) - k * kLog2Low; }

// exp(r) - 1 for |r| up to about log(2) / 2, by its Taylor series.
RGLM_INLINE vec small_expm1(vec r) {
    static constexpr double series[] = {1. / 2,      1. / 6,       1. / 24,       1. / 120,
                                        1. / 720,    1. / 5040,    1. / 40320,    1. / 362880,
                                        1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    return r + r * r * polynomial(r, series);
}

// exp(x + tiny) for x in [-746, 710], without rounding the sum.
RGLM_INLINE vec exp_of_sum(vec x, vec tiny) {
    const vec k = nearest(x * 1.4426950408889634), half = nearest(k * 0.5);
    // Scaling in two halves reaches the subnormals and infinity with one rounding.
    return (1 + small_expm1(less_logs_of_two(x, k) + tiny)) * two_to(half) * two_to(k - half);
}

// Adding -0 changes no number, so the compiler leaves it out.
RGLM_INLINE vec exp(vec x) { return exp_of_sum(clamp(x, -746, 710), -vec{}); }

// The same digits in fewer steps, for |x| <= 708.
RGLM_INLINE vec moderate_exp(vec x) {
    const vec k = nearest(x * 1.4426950408889634);
    return (1 + small_expm1(less_logs_of_two(x, k))) * two_to(k);
}

// For x <= 0.
RGLM_INLINE vec expm1(vec x) {
    x = at_least(x, -50);
    const vec k = nearest(x * 1.4426950408889634), scale = two_to(k);
    return scale * small_expm1(less_logs_of_two(x, k)) + (scale - 1);
}

// With x = 2^k (1 + f) and s = f / (2 + f), log(1 + f) = 2 atanh(s).
RGLM_INLINE vec log(vec x) {
    static constexpr double series[] = {2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                                        2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21};
    constexpr std::uint64_t root_half = 0x3fe6a09e667f3bcdULL, one = 0x3ff0000000000000ULL;
    const auto subnormal = x < 0x1p-1022;
    const bits shifted = (bits)(subnormal ? x * 0x1p54 : x) + (one - root_half);
    const vec k = (vec)((shifted >> 52) | 0x4330000000000000ULL) - (subnormal ? splat(0x1p52 + 1077) : splat(0x1p52 + 1023));
    const vec f = (vec)((shifted & 0x000fffffffffffffULL) + root_half) - 1;
    const vec s = f / (2 + f), z = s * s, half_square = 0.5 * f * f;
    const vec small = s * (half_square + z * polynomial(z, series)) + k * kLog2Low;
    const vec regular = k * kLog2High + (f - (half_square - small));
    return x > 0 ? (x < kInfinity ? regular : x) : (x == 0 ? splat(-kInfinity) : splat(kNaN));
}

// For finite x > -1, given 1 / (1 + x). The second term gives back what 1 + x rounded away.
RGLM_INLINE vec log1p(vec x, vec reciprocal) {
    const vec sum = 1 + x;
    return log(sum) + (x - (sum - 1)) * reciprocal;
}
RGLM_INLINE vec log1p(vec x) { return log1p(x, 1 / (1 + x)); }

RGLM_INLINE vec power(vec x, double exponent) { return exp(exponent * log(x)); }

}  // namespace
}  // namespace rglm
