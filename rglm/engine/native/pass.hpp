// What module.cpp hands to kernel.cpp. Plain data only: kernel.cpp is compiled once for each instruction set, and an
// inline function shared with it could be linked in a form that the processor cannot run.
#pragma once

#include <cstddef>
#include <cstdint>

namespace rglm {

using Index = std::int64_t;

constexpr int kBlockRows = 256;
// One spare cache line keeps the packed columns out of each other's cache sets.
constexpr int kSlotLength = kBlockRows + 8;
constexpr int kMaxPredictors = 3;
// Scratch slots that a block needs beside its packed columns.
constexpr int kWorkSlots = 28;

// Python picks the members of these enumerations by name.
enum class Rule { given, glm, binary, count, truncated, censored, inflated, ordinal, multinomial };
enum class Link { identity, log, logit, probit, cloglog, cauchit, inverse, sqrt, inverse_square, power, loglog };
enum class Variance { constant, binomial, mu, mu2, mu3, negbin, power };
enum class Start { shifted, zero_shifted, binomial, clamped };

// The per-row function. rglm/engine/likelihoods.py and counts.py give the meaning of each field.
struct RowFunction {
    Rule rule = Rule::given;
    Link link = Link::identity;
    Variance variance = Variance::constant;
    Start start = Start::shifted;
    double link_power = 1;
    double variance_parameter = 0;  // theta, or the Tweedie power
    double start_shift = 0;
    double barrier = 0;
    bool estimates_theta = false;
    bool observed = false;
};

enum class Dtype { ones, float64, float32, int64 };

struct Column {
    const char* data = nullptr;
    std::ptrdiff_t stride = 0;
    Dtype dtype = Dtype::ones;
};

// All the dense columns of one linear predictor, or one of its coded or sparse blocks.
struct Segment {
    int predictor = 0;
    Index width = 0;
    const Index* position = nullptr;  // of each column among all coefficients
    const Column* columns = nullptr;  // null unless dense
    Index slot = 0;                   // of the first dense column in the scratch
    const std::int32_t* indices = nullptr;
    const double* values = nullptr;  // null means ones
    const Index* starts = nullptr;   // CSR row starts; null means one entry a row
};

// Where the cross product of two segments is summed: row-major, or only the diagonal for a factor with itself.
struct Product {
    const Segment* left;
    const Segment* right;
    bool diagonal;
    Index offset;
};

// The head of an accumulator. Entries from kDrift on are maxima, the others sums. The score follows.
enum Total { kValue, kPearson, kDrift, kMinusLowestMean, kHighestMean, kMinusLightest, kTotals };

// The sums of one cut point. Its information with each column of the design follows.
enum CutSum { kCutScore, kWithItself, kWithPrevious, kCutSums };
// Scratch slots that the rules with levels need beyond one a level.
constexpr int kLevelSlots = 3;

struct Pass {
    Index rows = 0;
    Index width = 0;
    int predictors = 0;
    Index dense_columns = 0;
    const Segment* segments = nullptr;
    int segment_count = 0;
    const Product* products = nullptr;
    int product_count = 0;
    const Column* streams = nullptr;  // the contiguous columns that the pass reads
    Index stream_count = 0;
    Column response, weights, trials, offsets[kMaxPredictors];

    RowFunction function;
    int order = 0;                          // 0: the value; 1: and the score; 2: and the information
    const double* coefficients = nullptr;   // null: the family's starting means
    bool review = false;                    // compare with the previous iterate
    const double* previous = nullptr;       // null: the family's starting means
    const double* covariance = nullptr;     // width x width, for x'Vx

    // The ordinal and multinomial rules have one design, and levels - 1 cut points or sets of coefficients.
    int levels = 0;
    const Column* level_offsets = nullptr;  // one for each of those
    Index part_size = 0;                    // of the sums of one predictor
};

// A GLM with one grouping factor. Rows are sorted by level, but for `fixed` and `row_slopes`.
struct GroupPass {
    RowFunction function;
    bool binary;
    int size;  // of a level's effects
    const Index *order, *starts;
    const double *values, *response, *weights, *fixed, *root, *hints;
    double *sorted, *value, *score, *growth, *expected, *observed;  // growth is the derivative of expected
    double *row_slopes, *results, *next_hints;
};

struct Extent {
    double lowest, highest, fraction;  // the last is the largest distance from a whole number
};

enum class Elementary { exp, log, expm1, log1p, normal_tail, normal_quantile };

struct Kernel {
    void (*accumulate)(const Pass&, Index begin, Index end, double* scratch, double* sums);
    void (*accumulate_levels)(const Pass&, Index begin, Index end, double* scratch, double* sums);
    // x'Vx if the pass has a covariance, else x'b.
    void (*per_row)(const Pass&, Index begin, Index end, double* scratch, double* out);
    bool (*finite)(const Column&, Index begin, Index end, double* scratch);
    void (*extend)(const Column&, Index begin, Index end, double* scratch, Extent&);
    void (*elementary)(Elementary, const double* in, Index count, double* out);
    void (*laplace_groups)(const GroupPass&, Index first_level, Index last_level);
};

extern const Kernel kernel_baseline, kernel_avx2, kernel_avx512;

}  // namespace rglm
