// A small matrix with its zeros, for one or two samples. Its units then lie along the vector lanes, which
// is faster than finding the entries that are not zero and reading them one by one.
#pragma once

#include "rows.h"

// Zeros fill the matrix up to a multiple of this many rows and columns. They meet the first entries of c,
// which a tile stores straight after x, so a matrix must have at least so many units.
enum { ROW_STEP = WIDTH > ROW_GROUP ? WIDTH : ROW_GROUP };

static void dot(const real *rows, const real *x, int64_t length, real products[ROW_GROUP]) {
    vec sums[ROW_GROUP] = {0};
    for (int64_t j = 0; j < length; j += WIDTH)
#pragma GCC unroll 4
        for (int k = 0; k < ROW_GROUP; k++)
            sums[k] += load(rows + k * length + j) * load(x + j);
#pragma GCC unroll 4
    for (int k = 0; k < ROW_GROUP; k++)
        products[k] = sum_of_lanes(sums[k]);
}

static void copy_transposed(const real *matrix, int64_t n, real *to, int64_t stride) {
    for (int64_t row = 0; row < n; row += WIDTH)
        for (int64_t column = 0; column < n; column += WIDTH) {
            int64_t i = at_most(row, n - WIDTH), j = at_most(column, n - WIDTH); // the last squares overlap
            vec square[WIDTH];
#pragma GCC unroll 16
            for (int k = 0; k < WIDTH; k++)
                square[k] = load(matrix + (j + k) * n + i);
            transpose(square);
#pragma GCC unroll 16
            for (int k = 0; k < WIDTH; k++)
                store(to + (i + k) * stride + j, square[k]);
        }
}

// As `gather_rows`.
static Rows copy_rows(Team *team, const Solve *job) {
    const int64_t n = job->channels, stride = ROW_STEP * pieces(n, ROW_STEP);
    Rows rows = {.units = n, .sites = 1, .padded_sites = 1, .dot = (void (*)(void))dot};
    allocate_rows(team, &rows);
    rows.values = team_allocate(team, (size_t)(stride * stride) * sizeof(real));
    if (team->stopped)
        return rows;
    rows.places[0] = 0, rows.starts[0] = 0;
    memset((real *)rows.values + n * stride, 0, (size_t)((stride - n) * stride) * sizeof(real));
    if (job->transposed)
        copy_transposed(job->weight, n, rows.values, stride);
    for (int64_t i = 0; i < n; i++) {
        real *row = (real *)rows.values + i * stride;
        if (!job->transposed)
            memcpy(row, (const real *)job->weight + i * n, (size_t)n * sizeof(real));
        memset(row + n, 0, (size_t)(stride - n) * sizeof(real));
        row[i] = 0, rows.starts[i + 1] = (i + 1) * stride;
    }
    finish_rows(job, &rows);
    return rows;
}
