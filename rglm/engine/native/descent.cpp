// Sweeps of coordinate descent: the one part of a penalised fit that cannot be written as array operations.
// rglm/engine/penalized/curvature.py gives the meaning of the arguments, and holds the same loops in Python.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>

#include <cmath>
#include <cstdint>
#include <vector>

namespace nb = nanobind;
using namespace nb::literals;

namespace {

using Index = std::int64_t;
template <class T>
using Flat = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using Input = Flat<const double>;

// The coefficients, with what a move of one of them needs.
struct Coordinates {
    Index size;
    double* beta;
    const double *diagonal, *lasso, *ridge;

    Coordinates(Flat<double>& beta, const Input& diagonal, const Input& lasso, const Input& ridge)
        : size(beta.size()), beta(beta.data()), diagonal(diagonal.data()), lasso(lasso.data()), ridge(ridge.data()) {
        require(fits(diagonal) && fits(lasso) && fits(ridge));
    }

    template <class Array>
    bool fits(const Array& array) const { return Index(array.size()) == size; }

    static void require(bool condition) {
        if (!condition) throw nb::value_error("an array has the wrong size");
    }

    // slope(j) is the score of coefficient j, and moved(j, change) keeps the scores up to date.
    template <class Slope, class Moved>
    double sweep(int sweeps, double goal, Slope slope, Moved moved) {
        nb::gil_scoped_release release;
        double gain = 0;
        for (int done = 0; done < sweeps && (done == 0 || gain > goal); ++done) {
            gain = 0;
            for (Index j = 0; j < size; ++j) {
                const double pull = slope(j) + diagonal[j] * beta[j], excess = std::abs(pull) - lasso[j];
                const double curvature = diagonal[j] + ridge[j];
                const double next = excess > 1e-10 * lasso[j] ? std::copysign(excess, pull) / curvature : 0.0;
                const double change = next - beta[j];
                if (change == 0) continue;
                beta[j] = next, gain += curvature * change * change;
                moved(j, change);
            }
        }
        return gain;
    }
};

double sweep_gram(Input gram, Flat<double> beta, Flat<double> score, Input diagonal, Input lasso, Input ridge,
                  int sweeps, double goal) {
    Coordinates at(beta, diagonal, lasso, ridge);
    const Index size = at.size;
    at.require(at.fits(score) && Index(gram.size()) == size * size);
    double* scores = score.data();
    return at.sweep(sweeps, goal, [&](Index j) { return scores[j]; }, [&](Index j, double change) {
        const double* row = gram.data() + j * size;
        for (Index k = 0; k < size; ++k) scores[k] -= change * row[k];
    });
}

// The columns are CSC; without `rows`, each holds every row.
double sweep_columns(Input values, std::optional<Flat<const Index>> rows, Flat<const Index> starts, Input weights,
                     Input centre, Flat<double> beta, Input score, Input diagonal, Input lasso, Input ridge, int sweeps,
                     double goal) {
    Coordinates at(beta, diagonal, lasso, ridge);
    at.require(at.fits(score) && at.fits(centre) && Index(starts.size()) == at.size + 1);
    at.require(values.size() == (rows ? rows->size() : weights.size() * at.size));
    const double *x = values.data(), *w = weights.data(), *c = centre.data();
    const Index *row = rows ? rows->data() : nullptr, *start = starts.data();
    std::vector<double> fitted(weights.size());
    double level = 0;
    const auto slope = [&](Index j) {
        const Index first = start[j], count = start[j + 1] - first;
        double sums[8] = {};  // several, so that the additions do not wait for each other
        Index i = 0;
        for (; !row && i + 8 <= count; i += 8)
            for (int lane = 0; lane < 8; ++lane) sums[lane] += x[first + i + lane] * fitted[i + lane];
        double total = 0;
        for (; i < count; ++i) total += x[first + i] * fitted[row ? row[first + i] : i];
        for (double sum : sums) total += sum;
        return score.data()[j] - total + c[j] * level;
    };
    return at.sweep(sweeps, goal, slope, [&](Index j, double change) {
        const Index first = start[j], count = start[j + 1] - first;
        if (row)
            for (Index e = first; e < first + count; ++e) fitted[row[e]] += change * w[row[e]] * x[e];
        else
            for (Index i = 0; i < count; ++i) fitted[i] += change * w[i] * x[first + i];
        level += change * c[j];
    });
}

}  // namespace

void bind_descent(nb::module_& m) {
    m.def("sweep_gram", sweep_gram, "gram"_a, "beta"_a.noconvert(), "score"_a.noconvert(), "diagonal"_a, "lasso"_a,
          "ridge"_a, "sweeps"_a, "goal"_a);
    m.def("sweep_columns", sweep_columns, "values"_a, "rows"_a.none(), "starts"_a, "weights"_a, "centre"_a,
          "beta"_a.noconvert(), "score"_a, "diagonal"_a, "lasso"_a, "ridge"_a, "sweeps"_a, "goal"_a);
}
