// The gradient of a sparse matrix: w^T x, only where the projection lets it through.
#pragma once

#include "block.h"
#include "rows.h"

enum { OUTER_ROWS = 32 };
// PyTorch's dense product is faster above this share of the entries. For few entries, that gains too little
// to be worth a second call.
static const double FEW_ENTRIES = 8192, SPARSE_SHARE = 0.25;

typedef struct {
    const Solve *job;
    int64_t tiles;
    Block *w, *x; // [tile][unit]
} Transposed;

static void transpose_tile(Team *team, const void *argument, int64_t tile) {
    (void)team;
    const Transposed *batch = argument;
    const Solve *job = batch->job;
    int64_t samples = at_most(LANES, job->batch - tile * LANES), first = tile * LANES * job->channels;
    load_blocks(batch->w + tile * job->channels, (const real *)job->x + first, job->channels, samples,
                job->channels);
    load_blocks(batch->x + tile * job->channels, (const real *)job->equilibrium + first, job->channels,
                samples, job->channels);
}

// WIDTH entries of row i at a time. Transposing their sums adds up all their lanes at once.
static vec dot_products(const Transposed *batch, int64_t i, const int32_t columns[WIDTH]) {
    vec sums[WIDTH] = {0}, total = splat(0);
    for (int64_t tile = 0; tile < batch->tiles; tile++) {
        const Block *w = batch->w + tile * batch->job->channels + i,
                    *x = batch->x + tile * batch->job->channels;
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

// Whether the constraint holds the zeros of a row where they are, so that they need no gradient.
static bool holds_zeros(const Constraint *constraint, int64_t row) {
    return constraint->shrink && constraint->changed[row];
}

static void outer_rows(Team *team, const void *argument, int64_t item) {
    const Transposed *batch = argument;
    const Solve *job = batch->job;
    int32_t *columns = team_allocate(team, (size_t)(job->channels + 2 * WIDTH) * sizeof(int32_t));
    for (int64_t i = item * OUTER_ROWS; columns && i < at_most((item + 1) * OUTER_ROWS, job->channels); i++) {
        real *out = (real *)job->constraint.weight_gradient + i * job->channels;
        int64_t count = 0;
        if (holds_zeros(&job->constraint, i))
            count = find_nonzeros((const real *)job->weight + i * job->channels, job->channels, columns);
        else
            for (; count < job->channels; count++)
                columns[count] = (int32_t)count;
        do // the diagonal always counts, and fills up the last vector
            columns[count++] = (int32_t)i;
        while (count % WIDTH);
        memset(out, 0, (size_t)job->channels * sizeof(real));
        for (int64_t first = 0; first < count; first += WIDTH) {
            vec entries = dot_products(batch, i, columns + first);
            for (int k = 0; k < WIDTH; k++)
                out[columns[first + k]] = entries[k];
        }
    }
    team_free(team, columns);
}

// Fills in the `weight_gradient` of a solved adjoint. False means that it has left that to PyTorch.
static bool outer(Team *team, const Solve *job, const Rows *rows) {
    double n = (double)job->channels, entries = (double)rows->starts[rows->units];
    for (int64_t i = 0; i < job->channels; i++)
        entries += holds_zeros(&job->constraint, i) ? 0 : n;
    if (entries > FEW_ENTRIES && entries > SPARSE_SHARE * n * n)
        return false;
    Transposed batch = {job, .tiles = pieces(job->batch, LANES)};
    batch.w = team_allocate(team, (size_t)(2 * batch.tiles * job->channels) * sizeof(Block));
    if (!batch.w)
        return false;
    batch.x = batch.w + batch.tiles * job->channels;
    double values = (double)(job->channels * job->batch);
    team_run(team, transpose_tile, &batch, batch.tiles, 8 * values);
    team_run(team, outer_rows, &batch, pieces(job->channels, OUTER_ROWS), values * (double)job->channels / 8);
    team_free(team, batch.w);
    return true;
}
