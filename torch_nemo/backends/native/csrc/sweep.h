// The two passes over a tile: a sweep, which updates it in place, and a measurement of its residual.
// docs/theory.md proves that updating the units one at a time keeps the contraction.
#pragma once

#include "activation.h"
#include "block.h"

// Numbers for each unit, which all tiles share.
typedef struct {
    real step;
    real weight;    // the factor of its entries in the weighted norm
    real allowance; // 1 / the larger of the limit and the rounding of its row
} Unit;

// Numbers for the whole job, which all tiles share.
typedef struct {
    double stiffness; // the largest 1 - d, and at least 1
    double least_step;
    double least_weight; // among the units' weights
    double total_weight; // of all entries of a sample
    double most_terms;   // the entries of the longest row
} Scales;

// Up to LANES samples, each with a block for every unit of the padded grid.
typedef struct {
    const Solve *job;
    const Rows *rows;
    const Unit *units;
    const Scales *scales;
    int64_t first_sample, samples, blocks;
    Block *x, *c, *slopes, *image;
    Block *scaled, *y; // Peaceman-Rachford's: what its inverse multiplies, and its state
} Tile;

// How far a sweep moved each sample, and the size that it left.
typedef struct {
    Block change, size;
} Move;

// The residual and x, in the plain maximum norm and in the norm in which the problem contracts. That is a
// weighted maximum, or for an adjoint a weighted sum.
typedef struct {
    Block residual, size, own_residual, own_size;
    Block over_allowance; // the largest entry of the residual over its unit's allowance
    Block poison;         // zero, or NaN if an entry of the residual is not finite
} Measurement;

// `c` plus a row of A, without its diagonal, times the state around one site.
INLINE Block row_product(const Rows *rows, int64_t unit, const Block *site, const Block *c) {
    const real *values = rows->values;
    Block even, odd; // two sums, so that one need not wait for the other
    EACH_VECTOR (v)
        even.v[v] = c->v[v], odd.v[v] = splat(0);
    for (int64_t k = rows->starts[unit], end = rows->starts[unit + 1]; k < end; k += 2) {
        const Block *one = site + rows->offsets[k], *other = site + rows->offsets[k + 1];
        EACH_VECTOR (v) {
            even.v[v] += values[k] * one->v[v];
            odd.v[v] += values[k + 1] * other->v[v];
        }
    }
    EACH_VECTOR (v)
        even.v[v] += odd.v[v];
    return even;
}

// Whole rows are multiplied a group at a time, so that none waits for the update of the unit before it.
typedef struct {
    int64_t first; // the group's first unit, or -1
    real products[ROW_GROUP];
    real x[ROW_GROUP]; // the group's own units, as those products saw them
} RowGroup;

// As `row_product`, for whole rows. The group's units that have moved since are made up for.
INLINE Block whole_row_product(const Rows *rows, int64_t unit, const Block *site, const Block *c,
                               RowGroup *group) {
    const real *values = rows->values, *x = (const real *)site;
    const int64_t first = unit / ROW_GROUP * ROW_GROUP, length = rows->starts[1];
    if (group->first != first) {
        ((Dot)rows->dot)(values + first * length, x, length, group->products);
        memcpy(group->x, x + first, sizeof group->x);
        group->first = first;
    }
    real moves[ROW_GROUP];
#pragma GCC unroll 4
    for (int k = 0; k < ROW_GROUP; k++)
        moves[k] = values[unit * length + first + k] * (x[first + k] - group->x[k]);
    real sum = c->lane[0] + group->products[unit - first];
    return (Block){.lane = {sum + ((moves[0] + moves[1]) + (moves[2] + moves[3]))}};
}

INLINE Block product(const Rows *rows, int64_t unit, const Block *site, const Block *c, RowGroup *group) {
    return LANES == 1 && rows->dot ? whole_row_product(rows, unit, site, c, group)
                                   : row_product(rows, unit, site, c);
}

// With circular padding, the border repeats the far side, as it was before the pass.
static void wrap_border(const Tile *tile) {
    const Rows *rows = tile->rows;
    for (int64_t k = 0; k < rows->border_sites; k++)
        memcpy(tile->x + rows->wraps[k][0] * rows->units, tile->x + rows->wraps[k][1] * rows->units,
               (size_t)rows->units * sizeof(Block));
}

INLINE void sweep_as(Kind kind, const Tile *tile, const Block *busy, Move *result) {
    const Rows rows = *tile->rows;
    const real first = (real)tile->job->activation.first, second = (real)tile->job->activation.second;
    // The adjoint runs backwards. That is the transpose of the forward sweep, with the same rate.
    const bool backwards = tile->job->transposed;
    Move move = {0};
    RowGroup group = {.first = -1};
    for (int64_t s = 0; s < rows.sites; s++) {
        int64_t site = rows.places[backwards ? rows.sites - 1 - s : s] * rows.units;
        for (int64_t u = 0; u < rows.units; u++) {
            int64_t unit = backwards ? rows.units - 1 - u : u;
            Block *x = tile->x + site + unit;
            if (LANES == 1 && kind == MASK && tile->slopes[site + unit].lane[0] == 0 && x->lane[0] == 0)
                continue; // the unit is switched off
            Block z = product(&rows, unit, tile->x + site, tile->c + site + unit, &group);
            vec d = splat(((const real *)rows.diagonal)[unit]), step = splat(tile->units[unit].step);
            EACH_VECTOR (v) {
                vec slopes = kind >= SLOPES ? tile->slopes[site + unit].v[v] : d;
                vec next = update_unit(kind, first, second, z.v[v], x->v[v], slopes, d, step);
                next = pick(WHERE(busy->v[v] != 0), next, x->v[v]);
                move.change.v[v] = larger(absolute(next - x->v[v]), move.change.v[v]);
                move.size.v[v] = larger(absolute(next), move.size.v[v]);
                x->v[v] = next;
            }
        }
    }
    *result = move;
}

// Only the samples that are not zero in `busy` are moved.
static Move sweep(const Tile *tile, const Block *busy) {
    Move move = {0};
    wrap_border(tile);
    FOR_KIND(tile->job->activation.kind, sweep_as, tile, busy, &move)
    return move;
}

INLINE void step_from_zero_as(Kind kind, const Tile *tile) {
    const Rows rows = *tile->rows;
    const real first = (real)tile->job->activation.first, second = (real)tile->job->activation.second;
    for (int64_t s = 0; s < rows.sites; s++)
        for (int64_t unit = 0, place = rows.places[s] * rows.units; unit < rows.units; unit++, place++) {
            vec d = splat(((const real *)rows.diagonal)[unit]), step = splat(tile->units[unit].step);
            EACH_VECTOR (v) {
                vec slopes = kind >= SLOPES ? tile->slopes[place].v[v] : d;
                tile->x[place].v[v] =
                    update_unit(kind, first, second, tile->c[place].v[v], splat(0), slopes, d, step);
            }
        }
}

// Updates all units at once from x = 0. That needs no product, so it is a better start for almost nothing.
static void step_from_zero(const Tile *tile) {
    FOR_KIND(tile->job->activation.kind, step_from_zero_as, tile)
}

// A long sum is made of short ones, lest its small terms be lost beside the total.
enum { SHORT_TOTAL = 1024 };

INLINE void move_into(Block *total, Block *part) {
    EACH_VECTOR (v)
        total->v[v] += part->v[v], part->v[v] = splat(0);
}

INLINE void measure_as(Kind kind, const Tile *tile, Measurement *result) {
    const Rows rows = *tile->rows;
    const real first = (real)tile->job->activation.first, second = (real)tile->job->activation.second;
    const bool adjoint = kind >= SLOPES && tile->job->transposed;
    Measurement m = {0};
    RowGroup group = {.first = -1};
    Block residual_total = {0}, size_total = {0};
    for (int64_t s = 0, terms = 0; s < rows.sites; s++) {
        int64_t site = rows.places[s] * rows.units;
        for (int64_t unit = 0; unit < rows.units; unit++) {
            Block z = product(&rows, unit, tile->x + site, tile->c + site + unit, &group);
            const Unit own = tile->units[unit];
            const real d = ((const real *)rows.diagonal)[unit];
            EACH_VECTOR (v) {
                vec x = tile->x[site + unit].v[v], image = z.v[v] + d * x;
                vec slopes = kind >= SLOPES ? tile->slopes[site + unit].v[v] : x;
                vec residual = absolute(x - activate(kind, first, second, image, slopes));
                if (tile->image)
                    tile->image[site + unit].v[v] = image;
                m.residual.v[v] = larger(residual, m.residual.v[v]);
                m.size.v[v] = larger(absolute(x), m.size.v[v]);
                m.over_allowance.v[v] = larger(residual * own.allowance, m.over_allowance.v[v]);
                m.poison.v[v] += residual * 0;
                if (adjoint) { // the factor is that of `Problem.residual_factors`
                    vec counted = kind == SLOPES ? residual * (1 - d) / (1 - slopes * d) : residual;
                    m.own_residual.v[v] += counted * own.weight;
                    m.own_size.v[v] += absolute(x) * own.weight;
                } else {
                    m.own_residual.v[v] = larger(residual * own.weight, m.own_residual.v[v]);
                    m.own_size.v[v] = larger(absolute(x) * own.weight, m.own_size.v[v]);
                }
            }
            if (adjoint && ++terms % SHORT_TOTAL == 0)
                move_into(&residual_total, &m.own_residual), move_into(&size_total, &m.own_size);
        }
    }
    move_into(&m.own_residual, &residual_total), move_into(&m.own_size, &size_total);
    *result = m;
}

// Also fills in the tile's image, Ax + c.
static Measurement measure(const Tile *tile) {
    Measurement measurement = {0};
    wrap_border(tile);
    FOR_KIND(tile->job->activation.kind, measure_as, tile, &measurement)
    return measurement;
}
