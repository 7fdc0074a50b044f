// The gradient of a sparse matrix: w^T x, only where the projection lets it through.
#pragma once

#include "block.h"
#include "rows.h"

enum { OUTER_ROWS = 32 };
// PyTorch's dense product is faster above this share of the entries.
static const double SPARSE_SHARE = 0.25;

typedef struct {
    const Outer *job;
    int64_t tiles;
    Block *w, *x; // [tile][unit]
} Transposed;

static void transpose_tile(Team *team, const void *argument, int64_t tile) {
    (void)team;
    const Transposed *batch = argument;
    const Outer *job = batch->job;
    int64_t samples = at_most(LANES, job->batch - tile * LANES), first = tile * LANES * job->n;
    load_blocks(batch->w + tile * job->n, (const real *)job->w + first, job->n, samples, job->n);
    load_blocks(batch->x + tile * job->n, (const real *)job->x + first, job->n, samples, job->n);
}

// WIDTH entries of row i at a time. Transposing their sums adds up all their lanes at once.
static vec dot_products(const Transposed *batch, int64_t i, const int32_t columns[WIDTH]) {
    vec sums[WIDTH] = {0}, total = splat(0);
    for (int64_t tile = 0; tile < batch->tiles; tile++) {
        const Block *w = batch->w + tile * batch->job->n + i, *x = batch->x + tile * batch->job->n;
#pragma GCC unroll 16
        for (int k = 0; k < WIDTH; k++)
            EACH_VECTOR (v)
                sums[k] += w->v[v] * x[columns[k]].v[v];
    }
    transpose(sums);
    for (int k = 0; k < WIDTH; k++)
        total += sums[k];
    return total;
}

// Lists the columns of row i that need a gradient. The projection holds the zeros of a row that it has
// shrunk.
static int64_t columns_in_use(const Outer *job, int64_t i, int32_t *columns) {
    if (job->thresholds[i] != 0)
        return find_nonzeros((const real *)job->weight + i * job->n, job->n, columns);
    for (int32_t j = 0; j < job->n; j++)
        columns[j] = j;
    return job->n;
}

static void outer_rows(Team *team, const void *argument, int64_t item) {
    const Transposed *batch = argument;
    const Outer *job = batch->job;
    int32_t *columns = team_allocate(team, (size_t)(job->n + 2 * WIDTH) * sizeof(int32_t));
    for (int64_t i = item * OUTER_ROWS; columns && i < at_most((item + 1) * OUTER_ROWS, job->n); i++) {
        real *out = (real *)job->result + i * job->n;
        int64_t count = columns_in_use(job, i, columns);
        do // the diagonal always counts, and fills up the last vector
            columns[count++] = (int32_t)i;
        while (count % WIDTH);
        memset(out, 0, (size_t)job->n * sizeof(real));
        for (int64_t first = 0; first < count; first += WIDTH) {
            vec entries = dot_products(batch, i, columns + first);
            for (int k = 0; k < WIDTH; k++)
                out[columns[first + k]] = entries[k];
        }
    }
    team_free(team, columns);
}

// Judges the share of the entries in use by some of the rows.
static bool is_sparse(Team *team, const Outer *job) {
    int32_t *columns = team_allocate(team, (size_t)(job->n + WIDTH) * sizeof(int32_t));
    int64_t in_use = 0, seen = 0;
    for (int64_t i = 0; columns && i < job->n; i += 1 + job->n / 16, seen += job->n)
        in_use += columns_in_use(job, i, columns);
    team_free(team, columns);
    return (double)in_use < SPARSE_SHARE * (double)seen;
}

// False means that the job is left to PyTorch.
static bool outer(Team *team, const Outer *job) {
    if (!is_sparse(team, job))
        return false;
    Transposed batch = {job, .tiles = pieces(job->batch, LANES)};
    batch.w = team_allocate(team, (size_t)(2 * batch.tiles * job->n) * sizeof(Block));
    if (!batch.w)
        return false;
    batch.x = batch.w + batch.tiles * job->n;
    double values = (double)(job->n * job->batch);
    team_run(team, transpose_tile, &batch, batch.tiles, 8 * values);
    team_run(team, outer_rows, &batch, pieces(job->n, OUTER_ROWS), values * (double)job->n / 8);
    team_free(team, batch.w);
    return true;
}
