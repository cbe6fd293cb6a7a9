// Whole steps of small fits, whose passes take less time than Python does between them.
// The references are irls/loop.py, firth.py and newton.py in rglm/engine/. Whatever is unusual is left to them.
#pragma once

#include <cmath>
#include <numeric>

#include "problem.hpp"

namespace rglm {
namespace {

// The routines that SciPy exports to compiled code. With them a factor has the very bits that it has in Python.
// Matrices are upper triangular, in Fortran order.
class Lapack {
public:
    Lapack(nb::capsule dpotrf, nb::capsule dpotrs, nb::capsule dtrtri)
        : dpotrf_(reinterpret_cast<decltype(dpotrf_)>(dpotrf.data())),
          dpotrs_(reinterpret_cast<decltype(dpotrs_)>(dpotrs.data())),
          dtrtri_(reinterpret_cast<decltype(dtrtri_)>(dtrtri.data())) {}

    // False unless the matrix is finite and positive definite.
    bool factor(int size, double* matrix) const {
        int failure = 0;
        dpotrf_("U", &size, matrix, &size, &failure);
        double trace = 0;
        for (int j = 0; j < size; ++j) {
            trace += matrix[j * size + j];
            std::fill(matrix + j * size + j + 1, matrix + (j + 1) * size, 0.0);
        }
        return !failure && std::isfinite(trace);
    }

    void solve(int size, double* root, double* vector) const {
        int one = 1, failure = 0;
        dpotrs_("U", &size, &one, root, &size, vector, &size, &failure);
    }

    void invert(int size, double* root) const {
        int failure = 0;
        dtrtri_("U", "N", &size, root, &size, &failure);
    }

private:
    void (*dpotrf_)(const char*, int*, double*, int*, int*);
    void (*dpotrs_)(const char*, int*, int*, double*, int*, double*, int*, int*);
    void (*dtrtri_)(const char*, const char*, int*, double*, int*, int*);
};

// Whether the information has a factor, and as a correlation matrix a determinant above `least`.
bool factor_if_conditioned(const Lapack& lapack, int width, const double* information, double least, double* root) {
    std::copy_n(information, width * width, root);
    if (!lapack.factor(width, root)) return false;
    double determinant = 1;
    for (int at = 0; at < width * width; at += width + 1) {
        if (information[at] < 1e-304) return false;
        determinant *= root[at] * root[at] / information[at];
    }
    return determinant > least;
}

// Iterations, deviance, the gain of the last step, and the review unless its pass was spared.
using PlainSteps = std::tuple<int, double, double, std::optional<std::tuple<double, double, double, double>>>;

// Fisher scoring from the starting means. Gives nothing if a step is ill-conditioned, leaves the domain or raises the
// deviance, or if `most_steps` do not converge.
std::optional<PlainSteps> plain_steps(const Lapack& lapack, const Problem& problem, const RowFunction& function,
                                      double epsilon, int most_steps, double least_determinant, bool may_predict,
                                      Output coefficients, Output previous, Output root) {
    const int width = int(problem.width());
    require(function.rule == Rule::glm && width > 0, "plain steps are for a GLM with columns");
    require_sizes(coefficients, root, width), require_sizes(previous, root, width);
    double *target = coefficients.data(), *origin = previous.data();
    std::vector<double> score(width), information(width * width);
    double value, lightest, pearson, drift, lowest, highest;
    const auto negligible = [&](double deviance) { return epsilon * (std::abs(deviance) + 0.1); };
    const auto pass = [&](const double* at, bool closing) {
        std::tie(value, lightest, pearson, drift, lowest, highest) =
            closing ? problem.sum(function, at, nullptr, nullptr, true, origin, nullptr)
                    : problem.sum(function, at, score.data(), information.data(), false, nullptr, nullptr);
        return std::isfinite(value);
    };

    if (!pass(nullptr, false)) return {};
    for (int iteration = 1; iteration <= most_steps; ++iteration) {
        const double before = -2 * value;
        const bool first = iteration == 1;
        if (!factor_if_conditioned(lapack, width, information.data(), least_determinant, root.data())) return {};
        if (!first) std::copy_n(target, width, origin);
        std::copy_n(score.data(), width, target);
        lapack.solve(width, root.data(), target);
        double gain = 0;
        for (int j = 0; j < width; ++j) {
            if (!std::isfinite(target[j])) return {};
            if (!first) target[j] += origin[j], gain += score[j] * (target[j] - origin[j]);
        }
        const bool last = !first && gain < negligible(before);
        if (last && may_predict && lightest > 1e-9) {
            const double move = std::sqrt(std::abs(gain) / lightest), deviance = -2 * (value + gain / 2);
            if (move <= 0.1 && gain * move <= 1e-12 * before && gain <= 0.9 * epsilon * before) {
                if (std::abs(deviance - before) >= negligible(deviance)) return {};
                return PlainSteps{iteration, deviance, gain, std::nullopt};
            }
        }
        if (!pass(target, last) || (!first && -2 * value > before + negligible(before))) return {};
        if (std::abs(-2 * value - before) < negligible(-2 * value)) {
            if (first || gain > 1e-3 * (std::abs(2 * value) + 0.1)) return {};
            if (!last) pass(target, true);
            return PlainSteps{iteration, -2 * value, gain, std::tuple(pearson, drift, lowest, highest)};
        }
        if (last) pass(target, false);
    }
    return {};
}

// Firth's sums with the leverages held fixed. Returns the penalised value, which is NaN where there is none, the trace of
// the covariance times the information, and the squared length of the score. `inverse_root` is that of the plain information.
std::tuple<double, double, double> adjusted_at(const Lapack& lapack, const Problem& problem, const RowFunction& function,
                                               const double* at, double* slope, double* information, double* root) {
    const int width = int(problem.width());
    require(function.rule == Rule::glm && width > 0, "adjusted sums are for a GLM with columns");
    const double plain = std::get<0>(problem.sum(function, at, slope, root, false, nullptr, nullptr));
    if (!std::isfinite(plain) || !lapack.factor(width, root)) return {std::nan(""), 0, 0};
    double penalty = 0;
    for (int j = 0; j < width; ++j) penalty += std::log(root[j * width + j]);
    lapack.invert(width, root);
    std::vector<double> covariance(width * width);
    for (int m = 0; m < width; ++m)
        for (int j = 0; j <= m; ++j) {
            const double entry = root[m * width + j];
            for (int k = 0; k <= m; ++k) covariance[j * width + k] += entry * root[m * width + k];
        }
    const double value = std::get<0>(problem.sum(function, at, slope, information, false, nullptr, covariance.data()));
    double trace = 0, size = 0;
    for (int j = 0; j < width; ++j)
        for (int k = 0; k < width; ++k) {
            trace += covariance[j * width + k] * information[j * width + k];
            size += slope[j] * covariance[j * width + k] * slope[k];
        }
    return {value + penalty, trace, size};
}

std::tuple<double, double, double> adjusted_sums(const Lapack& lapack, const Problem& problem, const RowFunction& function,
                                                 Flat<double> point, Output score, Output information, Output inverse_root) {
    require_sizes(score, information, problem.width()), require_sizes(score, inverse_root, problem.width());
    const double* at = doubles(point, problem.width());
    return adjusted_at(lapack, problem, function, at, score.data(), information.data(), inverse_root.data());
}

// Newton's step, damped by the metric until it is no longer than the radius. Returns its product with the score and
// whether it was damped; or nothing, if no damping serves.
std::optional<std::tuple<double, bool>> damp(const Lapack& lapack, int width, const double* slope, const double* curvature,
                                             const double* scale, double radius, double* out) {
    double damping = 0;
    std::vector<double> root(width * width);
    for (int attempt = 0; attempt < 200; ++attempt) {
        for (int at = 0; at < width * width; ++at) root[at] = curvature[at] + damping * scale[at];
        if (lapack.factor(width, root.data())) {
            std::copy_n(slope, width, out);
            lapack.solve(width, root.data(), out);
            double length = 0, gain = 0;
            for (int j = 0; j < width; ++j) {
                length += out[j] * std::inner_product(out, out + width, scale + j * width, 0.0);
                gain += out[j] * slope[j];
            }
            if (length <= radius * radius) return std::tuple(gain, damping > 0);
        }
        if (damping == 0) {
            double steepness = 0, largest = 0;
            for (int j = 0, at = 0; j < width; ++j, at += width + 1) {
                steepness += slope[j] * slope[j] / scale[at];
                largest = std::max(largest, std::abs(curvature[at] / scale[at]));
            }
            damping = std::max({std::sqrt(steepness) / radius / 256, 1e-16 * largest, 1e-300});
        }
        damping *= 3;
    }
    return {};
}

std::optional<std::tuple<double, bool>> damped_step(const Lapack& lapack, Flat<double> score, Flat<double> information,
                                                    Flat<double> metric, double radius, Output step) {
    const int width = int(score.size());
    require(width > 0 && step.size() == score.size(), "a step needs one number for each coefficient");
    return damp(lapack, width, score.data(), doubles(information, width * width), doubles(metric, width * width), radius, step.data());
}

// Firth's steps from `point` until one gains less than `least_gain`. Returns the iterations and the last `adjusted_at`; or
// nothing, if a step must be halved or if they converge so slowly that the leverages should not be held fixed.
std::optional<std::tuple<int, double, double, double>> adjusted_steps(
    const Lapack& lapack, const Problem& problem, const RowFunction& function, Flat<double> metric, double radius,
    double least_gain, int most_steps, double last_size, Output point, Output score, Output information, Output step) {
    const int width = int(problem.width());
    require_sizes(score, information, width), require_sizes(point, information, width), require_sizes(step, information, width);
    const double* scale = doubles(metric, width * width);
    double floor = -std::numeric_limits<double>::infinity();
    for (int iteration = 0; iteration <= most_steps; ++iteration) {
        std::vector<double> root(width * width);  // a pass needs it zeroed
        const auto [value, trace, size] = adjusted_at(lapack, problem, function, point.data(), score.data(), information.data(), root.data());
        const bool slow = (size < 0.01 ? 0.02 : 0.2) * last_size < size && size < 10;
        if (!std::isfinite(value + trace) || value < floor || slow) return {};
        const auto found = damp(lapack, width, score.data(), information.data(), scale, radius, step.data());
        if (!found) return {};
        const auto [gain, damped] = *found;
        const bool last = gain < least_gain;
        for (int j = 0; j < width && !(last && damped); ++j) point.data()[j] += step.data()[j];
        if (last) return std::tuple(iteration, value, trace, size);
        floor = value - 1e-14 * std::abs(value) + 1e-4 * gain, last_size = size, radius *= damped ? 2 : 1;
    }
    return {};
}

void bind_small_fits(nb::module_& m) {
    using namespace nb::literals;
    nb::class_<Lapack>(m, "Lapack").def(nb::init<nb::capsule, nb::capsule, nb::capsule>());
    m.def("plain_steps", plain_steps, "lapack"_a, "problem"_a, "function"_a, "epsilon"_a, "most_steps"_a,
          "least_determinant"_a, "may_predict"_a, "coefficients"_a.noconvert(), "previous"_a.noconvert(), "root"_a.noconvert());
    m.def("adjusted_sums", adjusted_sums, "lapack"_a, "problem"_a, "function"_a, "point"_a, "score"_a.noconvert(),
          "information"_a.noconvert(), "inverse_root"_a.noconvert());
    m.def("adjusted_steps", adjusted_steps, "lapack"_a, "problem"_a, "function"_a, "metric"_a, "radius"_a, "least_gain"_a,
          "most_steps"_a, "last_size"_a, "point"_a.noconvert(), "score"_a.noconvert(), "information"_a.noconvert(), "step"_a.noconvert());
    m.def("damped_step", damped_step, "lapack"_a, "score"_a, "information"_a, "metric"_a, "radius"_a, "step"_a.noconvert());
}

}  // namespace
}  // namespace rglm
