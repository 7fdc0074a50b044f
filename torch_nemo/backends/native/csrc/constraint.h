// The constraints of constraints/, and their gradients in the raw weights. Rows are worked in double.
#pragma once

#include "vector.h"

enum { ROWS_PER_ITEM = 32 };

// One row of a job. `ratios` holds eta_j / eta_i for each entry, or is NULL.
typedef struct {
    const Constraint *job;
    int64_t index, length, centre;
    const double *ratios;
    double *scratch;
} Row;

// The weight of entry j in the row's sum, before a learned eta rescales it. `weighted` is a constant at each
// call.
#define RAW_WEIGHT(j) (weighted ? row->ratios[j] : 1.0)

// The least threshold that makes the row feasible, by Newton's method. It only grows, so the loop ends.
INLINE double find_threshold(const Row *restrict row, const double *sizes, double excess, bool weighted) {
    double threshold = 0;
    for (;;) {
        double total = excess, slope = row->job->ball ? 0 : 1; // the diagonal falls with the threshold
#pragma omp simd reduction(+ : total, slope)
        for (int64_t j = 0; j < row->length; j++) {
            double weight = sizes[j] <= threshold * RAW_WEIGHT(j) ? 0 : RAW_WEIGHT(j);
            total += weight * sizes[j];
            slope += weight * weight;
        }
        double next = slope > 0 ? total / slope : threshold;
        if (!(next > threshold))
            return isnan(next) ? next : threshold;
        threshold = next;
    }
}

INLINE double weighted_sum(const Row *restrict row, const double *sizes, bool weighted) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t j = 0; j < row->length; j++)
        sum += sizes[j] * RAW_WEIGHT(j);
    return sum;
}

// Shrinks the sizes by the threshold that takes away the row's `excess`, and returns it.
INLINE double soft_threshold(const Row *restrict row, double *sizes, double excess, bool weighted) {
    double threshold = find_threshold(row, sizes, excess, weighted);
#pragma omp simd
    for (int64_t j = 0; j < row->length; j++) {
        double rest = sizes[j] - threshold * RAW_WEIGHT(j);
        sizes[j] = rest < 0 ? 0 : rest;
    }
    return threshold;
}

INLINE void fit_into(const Row *restrict row, double *sizes, double room, bool weighted) {
    double sum = weighted_sum(row, sizes, weighted);
    if (sum > room)
        for (int64_t j = 0; j < row->length; j++)
            sizes[j] *= room / sum;
}

// Constrains the sizes of a row's off-diagonal entries in place, and returns its diagonal entry.
INLINE double constrain_sizes(const Row *restrict row, double *sizes, double d, bool weighted) {
    double gamma = row->job->gamma;
    if (!row->job->shrink) {
        double room = gamma - weighted_sum(row, sizes, weighted);
        row->job->thresholds[row->index] = d <= room ? 0 : d - room;
        return d <= room || isnan(d) ? d : room;
    }
    double threshold = soft_threshold(row, sizes, d - gamma, weighted);
    row->job->thresholds[row->index] = threshold;
    if (weighted && threshold > 0) // a huge weight magnifies the rounding of its entry
        fit_into(row, sizes, fmax(gamma - (d - threshold), 0), weighted);
    return d - threshold;
}

// Stores the off-diagonal entries, and returns their weighted sum as they are stored.
INLINE double store_entries(const Row *restrict row, const real *raw, const double *sizes, real *out,
                            bool weighted) {
    const bool rescaled = weighted && row->job->learns_eta;
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t j = 0; j < row->length; j++) {
        real size = (real)(rescaled ? sizes[j] / row->ratios[j] : sizes[j]);
        out[j] = raw[j] < 0 ? -size : size;
        sum += (double)size * RAW_WEIGHT(j);
    }
    return sum;
}

static real round_down(double value) {
    real nearest = (real)value;
    return nearest <= value ? nearest
                            : _Generic(nearest, float: nextafterf, double: nextafter)(nearest, -INFINITY);
}

static void constrain_row(const Row *restrict row) {
    const Constraint *job = row->job;
    const real *raw = (const real *)job->raw + row->index * row->length;
    real *out = (real *)job->result + row->index * row->length;
    double *sizes = row->scratch, before = raw[row->centre];
#pragma omp simd
    for (int64_t j = 0; j < row->length; j++)
        sizes[j] = fabs((double)raw[j]);
    sizes[row->centre] = 0;
    double d = row->ratios && !job->learns_eta ? constrain_sizes(row, sizes, before, true)
                                               : constrain_sizes(row, sizes, before, false);
    double sum =
        row->ratios ? store_entries(row, raw, sizes, out, true) : store_entries(row, raw, sizes, out, false);
    // The diagonal absorbs the rounding, so that the stored row is feasible in exact arithmetic.
    real room = round_down(job->gamma - sum - DBL_EPSILON * (8 * sum + (sum > 0 ? fabs(job->gamma) : 0)));
    out[row->centre] = !isfinite(d + sum) ? NAN : (real)d < room ? (real)d : room;
}

// The radius leaves room for rounding, as in constraints/ball.py.
static void project_onto_ball(const Row *restrict row) {
    const Constraint *job = row->job;
    const real *raw = (const real *)job->raw + row->index * row->length;
    double *sizes = row->scratch;
    double radius = job->gamma * (1 - (double)REAL_EPSILON - (double)(row->length + 8) * DBL_EPSILON);
    bool weighted = row->ratios && !job->learns_eta;
    for (int64_t j = 0; j < row->length; j++)
        sizes[j] = fabs((double)raw[j]);
    job->thresholds[row->index] = soft_threshold(row, sizes, -radius, weighted);
    fit_into(row, sizes, radius, weighted);
    store_entries(row, raw, sizes, (real *)job->result + row->index * row->length, row->ratios != NULL);
}

// Each changed row lies on a face of the feasible set, whose normal is the weighted signs of its entries.
INLINE void pull_back_as(const Row *restrict row, bool weighted, bool rescaled) {
    const Constraint *job = row->job;
    const int64_t first = row->index * row->length;
    const real *raw = (const real *)job->raw + first, *incoming = (const real *)job->gradient + first;
    real *out = (real *)job->result + first;
    const double threshold = job->shrink ? job->thresholds[row->index] : 0;
    double *normal = row->scratch, along = 0, squares = 0, in_diagonal = incoming[row->centre];
#pragma omp simd
    for (int64_t j = 0; j < row->length; j++) {
        out[j] = rescaled ? (real)(incoming[j] / row->ratios[j]) : incoming[j];
        double entry = raw[j], size = RAW_WEIGHT(j);
        normal[j] = fabs(entry) <= threshold * size ? 0 : copysign(size, entry);
    }
    if (job->thresholds[row->index] == 0)
        return;
    if (!job->ball)
        normal[row->centre] = 1;
    if (!job->shrink) {
#pragma omp simd
        for (int64_t j = 0; j < row->length; j++)
            out[j] = (real)(out[j] - in_diagonal * normal[j]);
        return;
    }
#pragma omp simd reduction(+ : along, squares)
    for (int64_t j = 0; j < row->length; j++)
        along += normal[j] * out[j], squares += normal[j] * normal[j];
    double share = along / squares;
#pragma omp simd
    for (int64_t j = 0; j < row->length; j++) {
        double moved = out[j] - share * normal[j];
        moved = normal[j] == 0 ? 0 : moved;
        out[j] = (real)moved;
    }
}

static void pull_back_row(const Row *restrict row) {
    if (!row->ratios)
        pull_back_as(row, false, false);
    else if (row->job->learns_eta)
        pull_back_as(row, false, true);
    else
        pull_back_as(row, true, false);
}

static void constraint_rows(Team *team, const void *argument, int64_t item) {
    const Constraint *job = argument;
    const real *eta = job->eta;
    int64_t length = job->n * job->taps;
    double *scratch = team_allocate(team, 3 * (size_t)length * sizeof(double));
    if (!scratch)
        return;
    double *columns = scratch + length, *ratios = columns + length;
    for (int64_t j = 0; eta && j < length; j++)
        columns[j] = eta[j / job->taps];
    for (int64_t i = item * ROWS_PER_ITEM; i < at_most((item + 1) * ROWS_PER_ITEM, job->n); i++) {
        for (int64_t j = 0; eta && j < length; j++)
            ratios[j] = columns[j] / eta[i];
        Row row = {job, i, length, i * job->taps + job->taps / 2, eta ? ratios : NULL, scratch};
        (job->gradient ? pull_back_row : job->ball ? project_onto_ball : constrain_row)(&row);
    }
    team_free(team, scratch);
}

// With a `gradient`, the job works out that in the raw weights; else the constrained weights.
static void constrain(Team *team, const Constraint *job) {
    double entries = (double)(job->n * job->n * job->taps);
    team_run(team, constraint_rows, job, pieces(job->n, ROWS_PER_ITEM), (job->gradient ? 4 : 16) * entries);
}

// An upper bound on the log norm of a matrix, in the plain norm. Infinite if an entry is not finite.
static double log_norm(const void *matrix, int64_t n) {
    double largest = -INFINITY;
    for (int64_t i = 0; i < n; i++) {
        const real *row = (const real *)matrix + i * n;
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int64_t j = 0; j < n; j++)
            sum += fabs((double)row[j]);
        double measure = sum * (1 + (double)(n + 4) * DBL_EPSILON) + (row[i] < 0 ? 2.0 * row[i] : 0);
        largest = isnan(measure) ? INFINITY : fmax(largest, measure);
    }
    return largest;
}
