// The paper's three methods, step for step as in solvers/. Unlike a sweep, a step first takes the whole
// product, and then updates all units from it.
#pragma once

#include "sweep.h"

// Fills in the tile's image, Ax + c.
static void take_image(const Tile *tile) {
    const Rows rows = *tile->rows;
    RowGroup group = {.first = -1};
    wrap_border(tile);
    for (int64_t s = 0; s < rows.sites; s++) {
        int64_t site = rows.places[s] * rows.units;
        for (int64_t unit = 0; unit < rows.units; unit++) {
            Block z = product(&rows, unit, tile->x + site, tile->c + site + unit, &group);
            const real d = ((const real *)rows.diagonal)[unit];
            EACH_VECTOR (v)
                tile->image[site + unit].v[v] = z.v[v] + d * tile->x[site + unit].v[v];
        }
    }
}

// An inverse has no zeros to skip, so as many of its rows as fit in the registers share each load of x.
enum { SHARED_ROWS = WIDTH == 1 ? 1 : 12 / VECTORS };
#define EACH_ROW(k) _Pragma("GCC unroll 6") for (int k = 0; k < SHARED_ROWS; k++)

INLINE void add_columns(Block *sums, const real *const *rows, const Block *x, int64_t from, int64_t to) {
#if WIDTH == 1
    real sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t j = from; j < to; j++)
        sum += rows[0][j] * ((const real *)x)[j];
    sums->v[0] += sum;
#else
    for (int64_t j = from; j < to; j++)
        EACH_VECTOR (v)
            EACH_ROW (k)
                sums[k].v[v] += rows[k][j] * x[j].v[v];
#endif
}

// y += Mx. The large terms near the diagonal come last, so that the many small ones keep their digits.
static void add_dense_product(const real *matrix, int64_t n, const Block *x, Block *y) {
    for (int64_t first = 0; first < n; first += SHARED_ROWS) {
        const int64_t end = at_most(first + SHARED_ROWS, n);
        const real *rows[SHARED_ROWS];
        Block sums[SHARED_ROWS] = {0};
        EACH_ROW (k)
            rows[k] = matrix + at_most(first + k, n - 1) * n;
        add_columns(sums, rows, x, end, n);
        add_columns(sums, rows, x, 0, end);
        EACH_ROW (k)
            if (first + k < n)
                EACH_VECTOR (v)
                    y[first + k].v[v] += sums[k].v[v];
    }
}

INLINE bool any_lane(bits where) {
    real_bits lanes[WIDTH], any = 0;
    memcpy(lanes, &where, sizeof lanes);
    for (int lane = 0; lane < WIDTH; lane++)
        any |= lanes[lane];
    return any != 0;
}

// phi(v) for the v with step * v + (1 - step) * phi(v) = z, by Newton's method inside a shrinking bracket, as
// in activations/prox.py. It starts at the v that would be right if the prox were still `last`.
INLINE vec smooth_prox(Kind kind, real first, real second, vec z, real step, vec last) {
    const real rest = 1 - step;
    vec v = (z - rest * last) * (1 / step), y = activate(kind, first, second, v, z);
    // The left side grows at a rate between the step and 1, which brackets the root.
    vec far = v - 2 * rest * (y - last) * (step < 1 ? 1 / step : 1);
    vec low = smaller(v, far), high = larger(v, far), last_move = 2 * (high - low);
    for (int round = 0; round < 200; round++) {
        vec linear = step * v, curved = rest * y, error = linear + curved - z;
        vec slope = slope_at_value(kind, first, second, y), move = error / (step + rest * slope);
        low = pick(WHERE(error < 0), v, low), high = pick(WHERE(error > 0), v, high);
        vec rounding = REAL_EPSILON * absolute(v);
        bits busy = WHERE(absolute(error) > 2 * REAL_EPSILON * (absolute(linear) + absolute(curved))) &
                    WHERE(high - low > rounding) & WHERE(absolute(move) > rounding);
        if (!any_lane(busy))
            break;
        bits trusted =
            WHERE(v - move >= low) & WHERE(v - move <= high) & WHERE(2 * absolute(move) <= last_move);
        v = pick(busy, pick(trusted, v - move, (low + high) / 2), v);
        last_move = pick(trusted, absolute(move), high - low);
        y = activate(kind, first, second, v, z);
    }
    return y;
}

// The prox of the activation for one step. `last` is the unit's value so far.
INLINE vec prox(Kind kind, real first, real second, vec z, real step, vec slopes, vec last) {
    if (is_smooth(kind))
        return smooth_prox(kind, first, second, z, step, last);
    if (kind == LEAKY_RELU)
        return larger(first / (step + (1 - step) * first) * z, z);
    if (kind == SLOPES)
        return slopes / (step + (1 - step) * slopes) * z;
    return activate(kind, first, second, z, slopes);
}

// Updates x from the product in the tile's image. `method` is a constant at each call.
INLINE void update_all_by(Method method, Kind kind, const Tile *tile, const Block *busy, Move *result) {
    const Rows rows = *tile->rows;
    const real first = (real)tile->job->activation.first, second = (real)tile->job->activation.second;
    Move move = {0};
    for (int64_t s = 0; s < rows.sites; s++)
        for (int64_t unit = 0, place = rows.places[s] * rows.units; unit < rows.units; unit++, place++) {
            const real step = tile->units[unit].step;
            for (int v = 0; v < VECTORS; v++) {
                vec x = tile->x[place].v[v], image = tile->image[place].v[v], next;
                vec slopes = kind >= SLOPES ? tile->slopes[place].v[v] : x;
                if (method == FORWARD_STEP) {
                    next = x + step * (activate(kind, first, second, image, slopes) - x);
                } else {
                    vec z = method == FORWARD_BACKWARD ? x + step * (image - x)
                                                       : tile->y[place].v[v] + step * tile->c[place].v[v];
                    next = prox(kind, first, second, z, step, slopes, x);
                }
                next = pick(WHERE(busy->v[v] != 0), next, x);
                move.change.v[v] = larger(absolute(next - x), move.change.v[v]);
                move.size.v[v] = larger(absolute(next), move.size.v[v]);
                tile->x[place].v[v] = next;
            }
        }
    *result = move;
}

INLINE void update_all_as(Kind kind, const Tile *tile, const Block *busy, Move *result) {
    if (tile->job->method == FORWARD_STEP)
        update_all_by(FORWARD_STEP, kind, tile, busy, result);
    else if (tile->job->method == FORWARD_BACKWARD)
        update_all_by(FORWARD_BACKWARD, kind, tile, busy, result);
    else
        update_all_by(PEACEMAN_RACHFORD, kind, tile, busy, result);
}

// The linear half of a Peaceman-Rachford step, on the state y of solvers/peaceman_rachford.py. The tile has
// one site. `is_first` means that there is no y yet.
static void reflect(const Tile *tile, bool is_first) {
    if (is_first && tile->job->x0) { // The image of a warm start is known, and stands in for the inverse.
        for (int64_t unit = 0; unit < tile->blocks; unit++)
            EACH_VECTOR (v) {
                const real step = tile->units[unit].step;
                vec x = tile->x[unit].v[v];
                tile->y[unit].v[v] = x + step * (tile->image[unit].v[v] - x) - step * tile->c[unit].v[v];
            }
        return;
    }
    for (int64_t unit = 0; unit < tile->blocks; unit++) {
        const real step = tile->units[unit].step, scale = 2 / step;
        EACH_VECTOR (v) {
            vec z = is_first ? step * tile->c[unit].v[v] : 2 * tile->x[unit].v[v] - tile->y[unit].v[v];
            tile->scaled[unit].v[v] = scale * z;
            tile->y[unit].v[v] = -z;
        }
    }
    add_dense_product(tile->job->inverse, tile->blocks, tile->scaled, tile->y);
}

// One step, after `taken` others. `has_image` says that the tile's image is that of its x.
static Move take_step(const Tile *tile, const Block *busy, int64_t taken, bool has_image) {
    if (tile->job->method == SWEEPS)
        return sweep(tile, busy);
    if (tile->job->method == PEACEMAN_RACHFORD) {
        reflect(tile, taken == 0);
    } else if (taken == 0 && !has_image) { // x is zero
        memcpy(tile->image, tile->c, (size_t)tile->blocks * sizeof(Block));
    } else if (!has_image) {
        take_image(tile);
    }
    Move move = {0};
    FOR_KIND(tile->job->activation.kind, update_all_as, tile, busy, &move)
    return move;
}
