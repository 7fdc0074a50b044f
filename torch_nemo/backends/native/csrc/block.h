// A block is one unit of a tile of samples, which run along the lanes. A row of A then acts on whole blocks.
#pragma once

#include "vector.h"

// Two cache lines: 32 samples in float32.
#define VECTORS (WIDTH == 1 ? 1 : 128 / VECTOR_BYTES)
#define LANES (VECTORS * WIDTH)
#define EACH_VECTOR(v) _Pragma("GCC unroll 8") for (int v = 0; v < VECTORS; v++)

typedef union {
    vec v[VECTORS];
    real lane[LANES];
} Block;

// Fills `units` blocks from `samples` rows that are `stride` apart. Further lanes become zero.
static void load_blocks(Block *blocks, const real *from, int64_t units, int64_t samples, int64_t stride) {
    int64_t unit = 0;
    for (; unit < units && units >= WIDTH; unit += WIDTH) {
        int64_t first = at_most(unit, units - WIDTH); // the last square overlaps the one before
        for (int v = 0; v < VECTORS; v++) {
            vec square[WIDTH];
#pragma GCC unroll 16
            for (int i = 0; i < WIDTH; i++)
                square[i] =
                    v * WIDTH + i < samples ? load(from + (v * WIDTH + i) * stride + first) : splat(0);
            transpose(square);
#pragma GCC unroll 16
            for (int i = 0; i < WIDTH; i++)
                blocks[first + i].v[v] = square[i];
        }
    }
    for (; unit < units; unit++)
        for (int lane = 0; lane < LANES; lane++)
            blocks[unit].lane[lane] = lane < samples ? from[lane * stride + unit] : 0;
}

// The reverse.
static void store_blocks(const Block *blocks, real *to, int64_t units, int64_t samples, int64_t stride) {
    int64_t unit = 0;
    for (; unit < units && units >= WIDTH; unit += WIDTH) {
        int64_t first = at_most(unit, units - WIDTH);
        for (int v = 0; v < VECTORS; v++) {
            vec square[WIDTH];
#pragma GCC unroll 16
            for (int i = 0; i < WIDTH; i++)
                square[i] = blocks[first + i].v[v];
            transpose(square);
#pragma GCC unroll 16
            for (int i = 0; i < WIDTH; i++)
                if (v * WIDTH + i < samples)
                    store(to + (v * WIDTH + i) * stride + first, square[i]);
        }
    }
    for (; unit < units; unit++)
        for (int lane = 0; lane < samples; lane++)
            to[lane * stride + unit] = blocks[unit].lane[lane];
}
