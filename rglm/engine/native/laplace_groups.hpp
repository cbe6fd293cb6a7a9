// The Laplace approximation of a GLM with one grouping factor, group by group. The reference is
// rglm/engine/mixed/laplace_surface.py.
#pragma once

#include "glm_rows.hpp"

namespace rglm {
namespace {

constexpr int kTileGroups = 64, kTileRows = 256, kMaxModePasses = 200;

// The Cholesky factor of I + L'AL, for a symmetric A.
template <int K>
struct SmallFactor {
    double lower[K][K];  // with the reciprocals of the diagonal
    bool positive = true;

    RGLM_INLINE SmallFactor(const double* a, const double* root) {
        double right[K][K] = {};
        for (int i = 0; i < K; ++i)
            for (int j = 0; j < K; ++j)
                for (int m = 0; m < K; ++m) right[i][j] += a[i * K + m] * root[m * K + j];
        for (int i = 0; i < K; ++i)
            for (int j = 0; j <= i; ++j) {
                double entry = i == j;
                for (int m = 0; m < K; ++m) entry += root[m * K + i] * right[m][j];
                for (int m = 0; m < j; ++m) entry -= lower[i][m] * lower[j][m];
                if (i == j) positive = positive && entry > 0;
                lower[i][j] = i == j ? 1 / __builtin_sqrt(entry) : entry * lower[j][j];
            }
    }

    RGLM_INLINE void solve(double* x) const {
        for (int i = 0; i < K; ++i) {
            for (int m = 0; m < i; ++m) x[i] -= lower[i][m] * x[m];
            x[i] *= lower[i][i];
        }
        for (int i = K - 1; i >= 0; --i) {
            for (int m = i + 1; m < K; ++m) x[i] -= lower[m][i] * x[m];
            x[i] *= lower[i][i];
        }
    }

    RGLM_INLINE double minus_half_log_determinant() const {
        double product = 1;
        for (int i = 0; i < K; ++i) product *= lower[i][i];
        return __builtin_log(product);
    }
};

template <int K, bool Transposed = false>
RGLM_INLINE void multiply(const double* matrix, const double* x, double* out) {
    for (int i = 0; i < K; ++i) {
        out[i] = 0;
        for (int m = 0; m < K; ++m) out[i] += matrix[Transposed ? m * K + i : i * K + m] * x[m];
    }
}

template <int K>
RGLM_INLINE double dot(const double* a, const double* b) {
    double sum = 0;
    for (int i = 0; i < K; ++i) sum += a[i] * b[i];
    return sum;
}

// Replaces each row's linear predictor by its value, and fills in its derivatives.
RGLM_INLINE void any_rows(const GroupPass pass, const RowFunction f, Index begin, Index end) {
    const double floor = f.variance == Variance::constant ? -kInfinity : 0;
    for (Index i = begin; i < end; i += kLanes) {
        const int count = end - i < kLanes ? end - i : kLanes;
        const auto read = [&](const double* from) {
            vec x = splat(from[i]);
            if (count == kLanes) __builtin_memcpy(&x, from + i, sizeof x);
            else for (int lane = 1; lane < count; ++lane) x[lane] = from[i + lane];
            return x;
        };
        const vec eta = read(pass.value), y = read(pass.response), weight = pass.weights ? read(pass.weights) : splat(1);
        const auto write = [&](double* to, vec x) {
            x = weight > 0 ? weight * x : vec{};
            if (count == kLanes) __builtin_memcpy(to + i, &x, sizeof x);
            else for (int lane = 0; lane < count; ++lane) to[i + lane] = x[lane];
        };
        const Mean mean = invert_link(f, eta);
        const vec spread = variance(f, mean.mu), precision = 1 / ((mean.mu > floor ? spread : vec{}) > 0 ? spread : splat(kNaN));
        const vec gain = mean.slope * precision, score = gain * (y - mean.mu), expected = gain * mean.slope;
        const vec curvature = link_curvature(f, eta, mean).value, skew = gain * variance_slope(f, mean.mu, spread);
        write(pass.value, 0 * precision - half_deviance(f, y, mean.mu, precision, pass.binary));
        write(pass.score, score);
        write(pass.expected, expected);
        write(pass.growth, mean.slope == kEpsilon ? vec{} : expected * (2 * curvature - skew));
        if (f.observed) write(pass.observed, expected - score * (curvature - skew));
    }
}

// Logistic regression proper, on whole vectors. The link's slope is the variance.
inline void logistic_rows(const GroupPass pass, Index begin, Index end) {
    RowFunction f;
    f.link = Link::logit;
    const auto read = [](const double* from) {
        vec x;
        __builtin_memcpy(&x, from, sizeof x);
        return x;
    };
    const auto write = [](double* to, vec x) { __builtin_memcpy(to, &x, sizeof x); };
    // Two short loops overlap better in the processor than one long one.
    for (Index i = begin; i < end; i += kLanes) {
        const Mean mean = invert_link(f, read(pass.value + i));
        const vec y = read(pass.response + i);
        write(pass.value + i, y > 0 ? mean.mu : 1 - mean.mu);
        write(pass.score + i, y - mean.mu);
        write(pass.expected + i, mean.slope);
        write(pass.growth + i, mean.slope == kEpsilon ? vec{} : mean.slope * (1 - 2 * mean.mu));
    }
    for (Index i = begin; i < end; i += kLanes) write(pass.value + i, log(read(pass.value + i)));
}

inline void group_rows(const GroupPass& pass, Index begin, Index end) {
    if (pass.binary && !pass.weights && pass.function.link == Link::logit && pass.function.variance == Variance::binomial) {
        const Index whole = begin + (end - begin) / kLanes * kLanes;
        logistic_rows(pass, begin, whole);
        begin = whole;
    }
    any_rows(pass, pass.function, begin, end);
}

// Newton's method for one group's mode. `pass.value` and the rest are indexed by sorted row.
template <int K>
struct Group {
    Index level, begin, end;
    double u[K], step[K], accepted, value, score[K], expected[K * K], observed[K * K];
    int steps;
    bool done;

    RGLM_INLINE void start(const GroupPass& pass, Index which) {
        level = which, begin = pass.starts[level], end = pass.starts[level + 1];
        for (Index i = begin; i < end; ++i) pass.sorted[i] = pass.fixed[pass.order[i]];
        const double* hint = pass.hints + level * (K + K * K);
        multiply<K, true>(pass.root, hint, u);
        SmallFactor<K>(hint + K, pass.root).solve(u);
        for (int k = 0; k < K; ++k) step[k] = u[k];
        accepted = -kInfinity, steps = 0, done = false;
    }

    RGLM_INLINE void predict(const GroupPass& pass) const {
        double effects[K];
        multiply<K>(pass.root, u, effects);
        for (Index i = begin; i < end; ++i) pass.value[i] = pass.sorted[i] + dot<K>(pass.values + i * K, effects);
    }

    RGLM_INLINE void add_products(const GroupPass& pass, const double* weights, double* out) const {
        double sums[K][K] = {};
        for (Index i = begin; i < end; ++i)
            for (int k = 0; k < K; ++k)
                for (int m = 0; m <= k; ++m) sums[k][m] += weights[i] * pass.values[i * K + k] * pass.values[i * K + m];
        for (int k = 0; k < K; ++k)
            for (int m = 0; m <= k; ++m) out[k * K + m] = out[m * K + k] = sums[k][m];
    }

    RGLM_INLINE SmallFactor<K> newton_factor(const GroupPass& pass) const {
        const SmallFactor<K> factor(observed, pass.root);
        if (factor.positive) return factor;
        double safe[K * K];
        add_products(pass, pass.expected, safe);
        return SmallFactor<K>(safe, pass.root);
    }

    RGLM_INLINE void advance(const GroupPass& pass) {
        double sum = -0.5 * dot<K>(u, u), slope[K] = {}, gradient[K];
        double products[K][K] = {};
        for (Index i = begin; i < end; ++i) {
            const double* z = pass.values + i * K;
            sum += pass.value[i];
            for (int k = 0; k < K; ++k) {
                slope[k] += pass.score[i] * z[k];
                for (int m = 0; m <= k; ++m) products[k][m] += pass.observed[i] * z[k] * z[m];
            }
        }
        value = sum;
        if (!(value >= accepted - 1e-9 * (1 + __builtin_fabs(accepted))) || value == -kInfinity) {
            for (int k = 0; k < K; ++k) u[k] -= step[k] /= 2;
            return;
        }
        accepted = value;
        for (int k = 0; k < K; ++k)
            for (int m = 0; m <= k; ++m) observed[k * K + m] = observed[m * K + k] = products[k][m];
        multiply<K, true>(pass.root, slope, gradient);
        for (int k = 0; k < K; ++k) score[k] = slope[k], step[k] = gradient[k] -= u[k];
        newton_factor(pass).solve(step);
        // One step is always taken, or the modes would not follow the small moves that difference the gradient.
        const double gain = dot<K>(step, gradient);
        done = steps > 0 && gain < (steps < 12 ? 1e-16 : 1e-12);
        for (int k = 0; k < K && !done; ++k) u[k] += step[k];
        ++steps;
    }

    RGLM_INLINE void finish(const GroupPass& pass) {
        const double* root = pass.root;
        if (pass.function.observed)
            add_products(pass, pass.expected, expected);
        else
            __builtin_memcpy(expected, observed, sizeof expected);
        const SmallFactor<K> factor(expected, root);
        // Row k of `spread` is the covariance of effect k with u.
        double spread[K * K], covariance[K * K], pull[K] = {}, adjoint[K], shift[K], effects[K], pulled[K] = {};
        for (int k = 0; k < K; ++k) {
            for (int m = 0; m < K; ++m) spread[k * K + m] = root[k * K + m];
            factor.solve(spread + k * K);
            multiply<K>(root, spread + k * K, covariance + k * K);
        }
        for (Index i = begin; i < end; ++i) {
            double moved[K];
            multiply<K>(covariance, pass.values + i * K, moved);
            pass.score[i] -= 0.5 * pass.growth[i] * dot<K>(moved, pass.values + i * K);
            for (int k = 0; k < K; ++k) pull[k] += pass.score[i] * pass.values[i * K + k];
        }
        multiply<K, true>(root, pull, adjoint);
        for (int k = 0; k < K; ++k) adjoint[k] -= u[k];
        const double remaining = dot<K>(adjoint, step);  // what the step not taken would add
        newton_factor(pass).solve(adjoint);
        multiply<K>(root, adjoint, shift);
        multiply<K>(observed, shift, pulled);
        for (Index i = begin; i < end; ++i)
            pass.row_slopes[pass.order[i]] = pass.score[i] - pass.observed[i] * dot<K>(pass.values + i * K, shift);
        double *result = pass.results + level * (1 + K + K * K), *hint = pass.next_hints + level * (K + K * K);
        result[0] = done ? value + remaining + factor.minus_half_log_determinant() : kNaN;
        multiply<K>(root, u, effects);
        for (int k = 0; k < K; ++k) {
            result[1 + k] = effects[k];
            hint[k] = score[k] + dot<K>(expected + k * K, effects);
            for (int m = 0; m < K; ++m) {
                double slope = (pull[k] - pulled[k]) * u[m] + score[k] * adjoint[m];
                for (int j = 0; j < K; ++j) slope -= expected[k * K + j] * spread[j * K + m];
                result[1 + K + k * K + m] = slope, hint[K + k * K + m] = expected[k * K + m];
            }
        }
    }
};

// Several groups move together, so that small groups still fill the vectors.
template <int K>
void fit_groups(const GroupPass& pass, Index level, Index last) {
    Group<K> groups[kTileGroups] = {};
    while (level < last) {
        int count = 0;
        for (const Index first = pass.starts[level]; level < last && count < kTileGroups && pass.starts[level] < first + kTileRows;)
            groups[count++].start(pass, level++);
        for (int passes = 0, low = 0, high = count; low < high && passes < kMaxModePasses; ++passes) {
            for (int g = low; g < high; ++g) groups[g].predict(pass);
            group_rows(pass, groups[low].begin, groups[high - 1].end);
            for (int g = low; g < high; ++g)
                if (!groups[g].done) groups[g].advance(pass);
            while (low < high && groups[low].done) ++low;
            while (low < high && groups[high - 1].done) --high;
        }
        for (int g = 0; g < count; ++g) groups[g].finish(pass);
    }
}

void laplace_groups(const GroupPass& pass, Index first, Index last) {
    switch (pass.size) {
        case 1: return fit_groups<1>(pass, first, last);
        case 2: return fit_groups<2>(pass, first, last);
        case 3: return fit_groups<3>(pass, first, last);
        default: return fit_groups<4>(pass, first, last);
    }
}

}  // namespace
}  // namespace rglm
