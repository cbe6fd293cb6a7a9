// The parts of a penalised fit that cannot be written as array operations: sweeps of coordinate descent, updates of a
// Cholesky factor, and scores from rounded columns. In rglm/engine/penalized/, curvature.py, factor.py and sketch.py
// give the meaning of the arguments, and reach the same results without these loops.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

#include "runner.hpp"

namespace nb = nanobind;
using namespace nb::literals;

namespace {

using rglm::Index;
template <class T>
using Flat = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using Input = Flat<const double>;

// Where the loader can choose, the innermost loops also come in AVX2. Without FMA, both forms round alike.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define RGLM_CLONED __attribute__((target_clones("avx2", "default")))
#else
#define RGLM_CLONED
#endif

RGLM_CLONED double dot(const double* a, const double* b, Index count) {
    double sums[8] = {}, total = 0;
    Index i = 0;
    for (; i + 8 <= count; i += 8)
        for (int lane = 0; lane < 8; ++lane) sums[lane] += a[i + lane] * b[i + lane];
    for (; i < count; ++i) total += a[i] * b[i];
    for (double sum : sums) total += sum;
    return total;
}

RGLM_CLONED void subtract_multiple(double* from, double times, const double* x, Index count) {
    for (Index i = 0; i < count; ++i) from[i] -= times * x[i];
}

// The sum of up to 512 products fits in 32 bits.
RGLM_CLONED std::int32_t whole_dot(const std::int8_t* a, const std::int16_t* b, Index count) {
    std::int32_t sum = 0;
    for (Index i = 0; i < count; ++i) sum += std::int16_t(a[i]) * b[i];
    return sum;
}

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

    // slope(j) is the score of coefficient j, and moved(j, change) keeps the scores up to date. `order` may be null.
    template <class Slope, class Moved>
    double sweep(const Index* order, int sweeps, double goal, Slope slope, Moved moved) {
        nb::gil_scoped_release release;
        double gain = 0;
        for (int done = 0; done < sweeps && (done == 0 || gain > goal); ++done) {
            gain = 0;
            for (Index turn = 0; turn < size; ++turn) {
                const Index j = order ? order[turn] : turn;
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

double sweep_gram(Input gram, Flat<const Index> order, Flat<double> beta, Flat<double> score, Input diagonal,
                  Input lasso, Input ridge, int sweeps, double goal) {
    Coordinates at(beta, diagonal, lasso, ridge);
    const Index size = at.size;
    at.require(at.fits(score) && at.fits(order) && Index(gram.size()) == size * size);
    double* scores = score.data();
    return at.sweep(order.data(), sweeps, goal, [&](Index j) { return scores[j]; }, [&](Index j, double change) {
        subtract_multiple(scores, change, gram.data() + j * size, size);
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
    return at.sweep(nullptr, sweeps, goal, slope, [&](Index j, double change) {
        const Index first = start[j], count = start[j + 1] - first;
        if (row)
            for (Index e = first; e < first + count; ++e) fitted[row[e]] += change * w[row[e]] * x[e];
        else
            for (Index i = 0; i < count; ++i) fitted[i] += change * w[i] * x[first + i];
        level += change * c[j];
    });
}

using Table = nb::ndarray<double, nb::ndim<2>, nb::c_contig, nb::device::cpu>;
using Bytes = nb::ndarray<std::int8_t, nb::ndim<2>, nb::c_contig, nb::device::cpu>;

// An upper triangular R in the first `size` rows and columns of a square table.
struct Triangle {
    double* cells;
    Index stride, size;

    Triangle(Table& table, Index size) : cells(table.data()), stride(table.shape(1)), size(size) {
        Coordinates::require(table.shape(0) == table.shape(1) && 0 <= size && size <= stride);
    }

    double* row(Index i) const { return cells + i * stride; }

    // Step i of solving R'x = b in place.
    void eliminate(Index i, double* b) const {
        b[i] /= row(i)[i];
        subtract_multiple(b + i + 1, b[i], row(i) + i + 1, size - i - 1);
    }
};

void factor_solve(Table root, Flat<double> vector) {
    const Triangle r(root, vector.size());
    double* b = vector.data();
    for (Index i = 0; i < r.size; ++i) r.eliminate(i, b);
    for (Index i = r.size - 1; i >= 0; --i) b[i] = (b[i] - dot(r.row(i) + i + 1, b + i + 1, r.size - i - 1)) / r.row(i)[i];
}

// `rows` are the matrix's new last rows, and are used up. False if a squared pivot is not above `least` of its diagonal.
bool factor_append(Table root, Table rows, double least) {
    const Index count = rows.shape(0), size = rows.shape(1), old = size - count;
    Coordinates::require(old >= 0);
    const Triangle r(root, size), before(root, old);
    for (Index i = 0; i < old; ++i)
        for (Index j = 0; j < count; ++j) before.eliminate(i, rows.data() + j * size);
    for (Index j = old; j < size; ++j) {
        double* b = rows.data() + (j - old) * size;
        for (Index i = old; i < j; ++i) b[i] = (b[i] - dot(rows.data() + (i - old) * size, b, i)) / r.row(i)[i];
        const double square = b[j] - dot(b, b, j);
        if (!(square > least * b[j])) return false;
        for (Index i = 0; i < j; ++i) r.row(i)[j] = b[i];
        r.row(j)[j] = std::sqrt(square);
    }
    return true;
}

// Takes a column out, and makes R triangular again by Givens rotations.
void factor_remove(Table root, Index size, Index column) {
    const Triangle r(root, size);
    Coordinates::require(0 <= column && column < size);
    for (Index i = 0; i < column; ++i) std::copy(r.row(i) + column + 1, r.row(i) + size, r.row(i) + column);
    std::vector<double> rest(r.row(column), r.row(column) + size);
    for (Index i = column + 1; i < size; ++i) {
        const double* from = r.row(i);
        double* to = r.row(i - 1);
        const double length = std::hypot(from[i], rest[i]), c = from[i] / length, s = rest[i] / length;
        for (Index k = i; k < size; ++k) {
            const double a = from[k], b = rest[k];
            to[k - 1] = c * a + s * b, rest[k] = c * b - s * a;
        }
    }
}

// Rounds x to whole multiples of a unit, at most `most` of them. Gives the unit.
template <class Whole>
double round_to_units(const double* x, Index count, double most, Whole* out) {
    double highest[4] = {};
    Index i = 0;
    for (; i + 4 <= count; i += 4)
        for (int lane = 0; lane < 4; ++lane) highest[lane] = std::max(highest[lane], std::abs(x[i + lane]));
    for (; i < count; ++i) highest[0] = std::max(highest[0], std::abs(x[i]));
    const double unit = std::max(*std::max_element(highest, highest + 4), 1e-300) / most, inverse = 1 / unit;
    // The conversion cuts towards zero, so it is made on positive numbers.
    for (i = 0; i < count; ++i) out[i] = Whole(int(x[i] * inverse + (most + 1.5)) - int(most + 1));
    return unit;
}

template <class Work>
void for_each_column(Index width, Index rows, Work work) {
    rglm::run_stripes(rglm::Stripes(width), 0, rows, [&](Index, Index begin, Index end, double*) {
        for (Index j = begin; j < end; ++j) work(j);
    });
}

// Each row of `columns` is a column of the design, and is finite.
void sketch_columns(Table columns, Bytes wholes, Flat<double> units) {
    const Index width = columns.shape(0), rows = columns.shape(1);
    const Index padded = wholes.shape(1);
    Coordinates::require(Index(wholes.shape(0)) == width && padded >= rows && Index(units.size()) == width);
    for_each_column(width, rows, [&](Index j) {
        units.data()[j] = round_to_units(columns.data() + j * rows, rows, 127, wholes.data() + j * padded);
    });
}

void sketch_scores(Table columns, Bytes wholes, Input units, Input residuals, Input limits,
                   Flat<double> scores) {
    const Index width = columns.shape(0), rows = columns.shape(1);
    const Index padded = wholes.shape(1);
    Coordinates::require(Index(wholes.shape(0)) == width && padded >= rows && Index(residuals.size()) == rows);
    Coordinates::require(Index(units.size()) == width && Index(limits.size()) == width && Index(scores.size()) == width);
    const double* r = residuals.data();
    std::vector<std::int16_t> rounded(padded);
    const double unit = round_to_units(r, rows, 32767, rounded.data());
    // In a column's units, a cell is off by at most 1/2, and multiplies a residual's error by at most 127.
    double slack = 0;
    for (Index i = 0; i < rows; ++i) slack += 0.501 * std::abs(r[i]) + 127 * std::abs(r[i] - unit * rounded[i]);
    for_each_column(width, rows, [&](Index j) {
        const std::int8_t* x = wholes.data() + j * padded;
        double total = 0;
        for (Index first = 0; first < padded; first += 512)
            total += whole_dot(x + first, rounded.data() + first, std::min<Index>(512, padded - first));
        const double score = total * unit * units.data()[j];
        const bool is_below = std::abs(score) + slack * units.data()[j] < limits.data()[j];
        scores.data()[j] = is_below ? score : dot(columns.data() + j * rows, r, rows);
    });
}

}  // namespace

void bind_descent(nb::module_& m) {
    m.def("factor_solve", factor_solve, "root"_a.noconvert(), "vector"_a.noconvert());
    m.def("factor_append", factor_append, "root"_a.noconvert(), "rows"_a, "least"_a);
    m.def("factor_remove", factor_remove, "root"_a.noconvert(), "size"_a, "column"_a);
    m.def("sketch_columns", sketch_columns, "columns"_a, "wholes"_a.noconvert(), "units"_a.noconvert());
    m.def("sketch_scores", sketch_scores, "columns"_a, "wholes"_a, "units"_a, "residuals"_a, "limits"_a,
          "scores"_a.noconvert());
    m.def("sweep_gram", sweep_gram, "gram"_a, "order"_a, "beta"_a.noconvert(), "score"_a.noconvert(), "diagonal"_a,
          "lasso"_a, "ridge"_a, "sweeps"_a, "goal"_a);
    m.def("sweep_columns", sweep_columns, "values"_a, "rows"_a.none(), "starts"_a, "weights"_a, "centre"_a,
          "beta"_a.noconvert(), "score"_a, "diagonal"_a, "lasso"_a, "ridge"_a, "sweeps"_a, "goal"_a);
}
