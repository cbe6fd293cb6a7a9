// The standard normal distribution on vectors, with full relative precision in the far tails.
#pragma once

#include "simd.hpp"

namespace rglm {
namespace {

constexpr double kOverRootTwoPi = 0.39894228040143267794, kLogRootTwoPi = 0.91893853320467274178;

// exp(-z^2 / 2) for z >= 0. Rounding z^2 would cost z^2 / 2 ulp, so z is split where its square is exact.
RGLM_INLINE vec bell(vec z) {
    z = at_most(z, 38.625);  // where the result rounds to 0
    const vec high = (vec)((bits)z & 0xfffffffff8000000ULL);
    return exp_of_sum(-0.5 * high * high, 0.5 * (high - z) * (high + z));
}

// exp(-z^2 / 2) / Phi(-z) for z >= 0, as 2 + z Q. Q is a Chebyshev fit in (z - 3) / (z + 3), which maps the half line
// to [-1, 1]. benchmarks/normal_series.py derives it.
RGLM_INLINE vec bell_over_tail(vec z) {
    static constexpr double series[] = {
        2.0765026389505463, 0.5065199660990625, -0.03320829606235175, -0.06290216934457134, 0.010030309825099358,
        0.015304805358870693, -0.002556898361416739, -0.004629731029132644, 0.00043731532454123717,
        0.0015046885905637371, 5.028473417539488e-05, -0.0004764148054821403, -9.578577471476319e-05,
        0.00013438278271892472, 5.690590489689974e-05, -2.9701069947612605e-05, -2.385316528140297e-05,
        3.375687973752558e-06, 7.618303170205649e-06, 8.020706500935328e-07, -1.8043260790472262e-06,
        -5.541575213804687e-07, 2.85435836239455e-07, 1.4199244864716827e-07, -2.267005621788282e-08,
        -1.566299838099873e-08};
    return 2 + z * polynomial(1 - 6 / (z + 3), series);
}

// Phi(-|z|).
RGLM_INLINE vec normal_tail(vec z) { return bell(magnitude(z)) / bell_over_tail(magnitude(z)); }

// Newton's method on log Phi, which is concave. Only starting values need it.
inline vec normal_quantile(vec p) {
    const vec log_tail = log(p < 0.5 ? p : 1 - p);
    vec z = square_root(-0.5 * kPi * (log_tail + log(p < 0.5 ? 4 * (1 - p) : 4 * p)) + kEpsilon);
    for (int step = 0; step < 30; ++step) {
        const vec ratio = bell_over_tail(z), change = (log_tail + 0.5 * z * z + log(ratio)) / (kOverRootTwoPi * ratio);
        z -= change;
        if (!(total(magnitude(change) > 1e-8 ? splat(1) : vec{}) > 0)) break;
    }
    return p < 0.5 ? -z : z;
}

}  // namespace
}  // namespace rglm
