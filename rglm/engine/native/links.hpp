// The built-in links, with the guards that R puts on them. The reference is rglm/families/links.py.
#pragma once

#include "normal.hpp"
#include "pass.hpp"

namespace rglm {
namespace {

RGLM_INLINE vec cauchy_cdf(vec x) {
    return each_lane(x, [](double z) { return __builtin_atan2(1, -z) / kPi; });
}

RGLM_INLINE vec apply_link(const RowFunction& f, vec mu) {
    switch (f.link) {
        case Link::identity: return mu;
        case Link::log: return log(mu);
        case Link::logit: return log(mu / (1 - mu));
        case Link::probit: return normal_quantile(mu);
        case Link::cloglog: return log(-log1p(-mu));
        case Link::cauchit: return each_lane(mu, [](double p) { return __builtin_tan(kPi * (p - 0.5)); });
        case Link::inverse: return 1 / mu;
        case Link::sqrt: return square_root(mu);
        case Link::inverse_square: return 1 / (mu * mu);
        default: return power(mu, f.link_power);
    }
}

// The mean, NaN where eta is outside the link's domain, and its slope in eta.
struct Mean {
    vec mu, slope;
};

RGLM_INLINE Mean invert_link(const RowFunction& f, vec eta) {
    switch (f.link) {
        case Link::identity: return {eta, splat(1)};
        case Link::log: {
            const vec mu = at_least(exp(eta), kEpsilon);
            return {mu, mu};
        }
        case Link::logit: {
            const vec odds = eta < -30 ? splat(kEpsilon) : eta > 30 ? splat(1 / kEpsilon) : moderate_exp(eta);
            const vec rest = 1 / (1 + odds), mu = odds * rest;
            return {mu, magnitude(eta) > 30 ? splat(kEpsilon) : mu * rest};
        }
        case Link::probit: {
            const vec size = magnitude(eta), height = bell(size), tail = at_least(height / bell_over_tail(size), kEpsilon);
            return {eta > 0 ? 1 - tail : tail, at_least(kOverRootTwoPi * height, kEpsilon)};
        }
        case Link::cloglog: {
            const vec hazard = exp(at_most(eta, 700));
            return {clamp(-expm1(-hazard), kEpsilon, 1 - kEpsilon), at_least(hazard * exp(-hazard), kEpsilon)};
        }
        case Link::cauchit:
            return {cauchy_cdf(clamp(eta, -1 / (kPi * kEpsilon), 1 / (kPi * kEpsilon))),
                    at_least(1 / (kPi * (1 + eta * eta)), kEpsilon)};
        case Link::inverse: {
            const vec mu = 1 / eta;
            return {mu, -mu * mu};
        }
        case Link::sqrt: return {eta > 0 ? eta * eta : splat(kNaN), 2 * eta};
        case Link::inverse_square: {
            const vec mu = 1 / square_root(eta);
            return {mu, -0.5 * mu * mu * mu};
        }
        default: {
            const vec mu = eta > 0 ? power(eta, 1 / f.link_power) : splat(kNaN);
            return {mu, mu / (f.link_power * eta)};
        }
    }
}

// mu'' / mu' and its own derivative in eta.
struct Curvature {
    vec value, slope;
};

RGLM_INLINE Curvature link_curvature(const RowFunction& f, vec eta, Mean mean) {
    switch (f.link) {
        case Link::identity: return {vec{}, vec{}};
        case Link::log: return {splat(1), vec{}};
        case Link::logit: return {1 - 2 * mean.mu, -2 * mean.slope};
        case Link::probit: return {-eta, splat(-1)};
        case Link::cloglog: {
            const vec hazard = exp(at_most(eta, 700));
            // Past 3.7 the slope is held at kEpsilon. Times the true curvature, that would grow without bound.
            return {eta > 3.7 ? vec{} : 1 - hazard, eta > 3.7 ? vec{} : -hazard};
        }
        case Link::cauchit: {
            const vec spread = 1 / (1 + eta * eta);
            return {-2 * eta * spread, 2 * (eta * eta - 1) * spread * spread};
        }
        default: {
            const vec value = (1 / f.link_power - 1) / eta;
            return {value, -value / eta};
        }
    }
}

}  // namespace
}  // namespace rglm
