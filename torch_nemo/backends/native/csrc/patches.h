// Nested dissection of a picture's small patches. dissection/elimination.py has the method.
// Patches of one shape lie along the lanes, and each is worked through depth first, so it stays in the cache.
//
// A front is kept as its upper triangle: entry (i, j) is how much pixel i listens to a later pixel j, and the
// last column is the slack. A directed front has a second triangle, with how much j listens to i.
// Once a pixel is eliminated, its row holds its pivot on the diagonal, and then its shares of that pivot.
#pragma once

#include "vector.h"

typedef struct {
    int64_t source, row, column;
} Link;

typedef struct {
    int64_t patch, corner, slots;
} Half;

// A record in the job's table, which patches.py writes. Its other lists lie at these indices in the table.
typedef struct {
    int64_t seam, border, link_count, half_count;
    int64_t factor_size; // of one triangle, with the halves' factors, which come first
    int64_t places, links;
    Half halves[2];
} Patch;

// The patches that lie side by side in the vectors. Spare lanes repeat the last one.
typedef struct {
    const Patches *job;
    int64_t lanes, triangles;
    int64_t samples[WIDTH], patches[WIDTH];
    real *pictures[WIDTH]; // at each patch's corner
    vec limit;
} PatchTile;

INLINE const Patch *patch_at(const PatchTile *tile, int64_t index) {
    return (const Patch *)(tile->job->table + index);
}

// The entries in the first rows of a front with n pixels.
INLINE int64_t rows_size(int64_t rows, int64_t n) {
    return rows * (n + 1) - rows * (rows - 1) / 2;
}

// Row i, to be indexed by a column from i to n.
INLINE vec *front_row(vec *triangle, int64_t i, int64_t n) {
    return triangle + rows_size(i, n) - i;
}

INLINE vec read_pixel(const PatchTile *tile, int64_t place) {
    vec value = splat(0);
    for (int lane = 0; lane < WIDTH; lane++)
        value[lane] = tile->pictures[lane][place];
    return value;
}

INLINE void write_pixel(const PatchTile *tile, int64_t place, vec value) {
    for (int lane = 0; lane < tile->lanes; lane++)
        tile->pictures[lane][place] = value[lane];
}

// `planes` is the number of planes that a sample has in the job's picture.
static PatchTile patch_tile(const Patches *job, int64_t item, int64_t planes) {
    PatchTile tile = {job, at_most(WIDTH, job->samples * job->count - item * WIDTH), job->symmetric ? 1 : 2,
                      .limit = splat(job->paths ? 1 : (real)INFINITY)};
    for (int lane = 0; lane < WIDTH; lane++) {
        int64_t index = item * WIDTH + at_most(lane, tile.lanes - 1);
        tile.samples[lane] = index / job->count;
        tile.patches[lane] = index % job->count;
        int64_t corner = tile.samples[lane] * planes * job->plane + job->corners[tile.patches[lane]];
        tile.pictures[lane] = (real *)job->picture + corner;
    }
    return tile;
}

static vec *factors_of(const PatchTile *tile, int64_t item) {
    return (vec *)tile->job->factors + item * tile->triangles * patch_at(tile, tile->job->root)->factor_size;
}

// Adds the ways through the first `count` pixels to `width` entries of a row, from column j on.
INLINE void add_ways(vec *row, vec *triangle, const vec *links, int64_t count, int64_t n, int64_t j,
                     int width) {
    vec sums[8];
    for (int t = 0; t < width; t++)
        sums[t] = row[j + t];
    const vec *shares = triangle + j;
    for (int64_t q = 0; q < count; shares += n - q, q++)
        for (int t = 0; t < width; t++)
            sums[t] += links[q] * shares[t];
    for (int t = 0; t < width; t++)
        row[j + t] = sums[t];
}

// Brings row i of one triangle up to date with the first `count` pixels, which are eliminated.
static void update_front_row(vec *triangle, vec *other, int64_t i, int64_t count, int64_t n, vec *links) {
    for (int64_t q = 0; q < count; q++)
        links[q] = front_row(other, q, n)[i] * front_row(other, q, n)[q];
    vec *row = front_row(triangle, i, n);
    int64_t j = i + 1;
    for (; j + 8 <= n + 1; j += 8)
        add_ways(row, triangle, links, count, n, j, 8);
    for (; j + 2 <= n + 1; j += 2)
        add_ways(row, triangle, links, count, n, j, 2);
    if (j <= n)
        add_ways(row, triangle, links, count, n, j, 1);
}

// The pivot is the row's sum, so that nothing cancels.
static void divide_row(const PatchTile *tile, vec *front, int64_t i, int64_t n) {
    vec pivot = splat(tile->job->paths ? 1 : 0);
    for (int64_t j = i + 1; j <= n && !tile->job->paths; j++)
        pivot += front_row(front, i, n)[j];
    vec inverse = 1 / pivot;
    for (int64_t side = 0; side < tile->triangles; side++) {
        vec *row = front_row(front + side * rows_size(n, n), i, n);
        row[i] = pivot;
        for (int64_t j = i + 1; j <= n; j++)
            row[j] = smaller(tile->limit, row[j] * inverse);
    }
}

// Where the front keeps how much pixel i listens to pixel j.
INLINE vec *entry_of(const PatchTile *tile, vec *front, int64_t i, int64_t j, int64_t n) {
    if (i < j)
        return front_row(front, i, n) + j;
    return front_row(front + (tile->triangles - 1) * rows_size(n, n), j, n) + i;
}

// Adds the links and the slack that a half's border has gained.
static void add_half(const PatchTile *tile, vec *front, int64_t n, const Half *half, vec *its_front) {
    const Patch *patch = patch_at(tile, half->patch);
    const int64_t *slots = tile->job->table + half->slots;
    int64_t k = patch->seam, m = patch->border;
    for (int64_t a = 0; a < m; a++) {
        const vec *row = front_row(its_front, k + a, k + m) + k, *back = row + rows_size(k + m, k + m);
        front_row(front, slots[a], n)[n] += row[m];
        for (int64_t b = a + 1; b < m; b++)
            *entry_of(tile, front, slots[a], slots[b], n) += row[b];
        for (int64_t b = a + 1; b < m && tile->triangles == 2; b++)
            *entry_of(tile, front, slots[b], slots[a], n) += back[b];
    }
}

// The front is built at the start of the workspace, and its halves work behind it.
static void eliminate(const PatchTile *tile, const Patch *patch, int64_t corner, vec *front, vec *factors) {
    int64_t k = patch->seam, n = k + patch->border, size = rows_size(n, n);
    vec *behind = front + tile->triangles * size;
    memset(front, 0, (size_t)(behind - front) * sizeof(vec));
    const Link *links = (const Link *)(tile->job->table + patch->links);
    for (const Link *link = links; link < links + patch->link_count; link++)
        *entry_of(tile, front, link->row, link->column, n) = read_pixel(tile, corner + link->source);
    for (const Half *half = patch->halves; half < patch->halves + patch->half_count; half++) {
        eliminate(tile, patch_at(tile, half->patch), corner + half->corner, behind, factors);
        add_half(tile, front, n, half, behind);
        factors += tile->triangles * patch_at(tile, half->patch)->factor_size;
    }
    for (int64_t i = 0; i < n; i++) {
        for (int64_t side = 0; side < tile->triangles; side++)
            update_front_row(front + side * size, behind - (side + 1) * size, i, at_most(i, k), n, behind);
        if (i < k)
            divide_row(tile, front, i, n);
    }
    for (int64_t side = 0; side < tile->triangles; side++)
        memcpy(factors + side * rows_size(k, n), front + side * size, (size_t)rows_size(k, n) * sizeof(vec));
}

static void eliminate_tile(Team *team, const void *argument, int64_t item) {
    const Patches *job = argument;
    PatchTile tile = patch_tile(job, item, job->planes);
    const Patch *root = patch_at(&tile, job->root);
    vec *front = team_allocate(team, (size_t)(tile.triangles * job->workspace) * sizeof(vec));
    if (!front)
        return;
    eliminate(&tile, root, 0, front, factors_of(&tile, item));
    int64_t k = root->seam, m = root->border;
    real *remainders = (real *)job->borders + item * WIDTH * m * (m + 1);
    for (int64_t a = 0; a < m; a++)
        for (int64_t b = 0; b <= m; b++) {
            vec link = a == b ? splat(0) : smaller(tile.limit, *entry_of(&tile, front, k + a, k + b, k + m));
            for (int lane = 0; lane < tile.lanes; lane++)
                remainders[(lane * m + a) * (m + 1) + b] = link[lane];
        }
    team_free(team, front);
}

// The triangle of a patch's own factor that says who listens to its seam, or else whom its seam listens to.
static vec *own_factor(const PatchTile *tile, const Patch *patch, vec *factors, bool listeners) {
    bool is_second = tile->triangles == 2 && listeners != (bool)tile->job->transposed;
    int64_t size = rows_size(patch->seam, patch->seam + patch->border);
    return factors + tile->triangles * (patch->factor_size - size) + is_second * size;
}

// Each seam hands its share of the right side to its border. `values` ends with what the border gains.
static void hand_on(const PatchTile *tile, const Patch *patch, int64_t corner, vec *values, vec *factors) {
    int64_t k = patch->seam, n = k + patch->border;
    const int64_t *places = tile->job->table + patch->places;
    vec *own = own_factor(tile, patch, factors, true);
    for (int64_t i = 0; i < n; i++)
        values[i] = i < k ? read_pixel(tile, corner + places[i]) : splat(0);
    for (const Half *half = patch->halves; half < patch->halves + patch->half_count; half++) {
        const Patch *part = patch_at(tile, half->patch);
        hand_on(tile, part, corner + half->corner, values + n, factors);
        for (int64_t a = 0; a < part->border; a++)
            values[tile->job->table[half->slots + a]] += values[n + part->seam + a];
        factors += tile->triangles * part->factor_size;
    }
    for (int64_t i = 0; i < k; i++) {
        const vec *row = front_row(own, i, n);
        vec value = smaller(tile->limit, values[i]);
        write_pixel(tile, corner + places[i], value / row[i]);
        for (int64_t j = i + 1; j < n; j++)
            values[j] += row[j] * value;
    }
}

// Each seam follows from its border, whose solution is at the end of `values`.
static void follow(const PatchTile *tile, const Patch *patch, int64_t corner, vec *values, vec *factors) {
    int64_t k = patch->seam, n = k + patch->border;
    const int64_t *places = tile->job->table + patch->places;
    vec *own = own_factor(tile, patch, factors, false);
    for (int64_t i = k - 1; i >= 0; i--) {
        const vec *row = front_row(own, i, n);
        vec value = read_pixel(tile, corner + places[i]);
        for (int64_t j = n - 1; j > i; j--)
            value += row[j] * values[j];
        values[i] = smaller(tile->limit, value);
        write_pixel(tile, corner + places[i], values[i]);
    }
    for (const Half *half = patch->halves; half < patch->halves + patch->half_count; half++) {
        const Patch *part = patch_at(tile, half->patch);
        for (int64_t a = 0; a < part->border; a++)
            values[n + part->seam + a] = values[tile->job->table[half->slots + a]];
        follow(tile, part, corner + half->corner, values + n, factors);
        factors += tile->triangles * part->factor_size;
    }
}

static void substitute_tile(Team *team, const void *argument, int64_t item) {
    const Patches *job = argument;
    PatchTile tile = patch_tile(job, item, job->planes);
    const Patch *root = patch_at(&tile, job->root);
    vec *values = team_allocate(team, (size_t)job->workspace * sizeof(vec));
    for (int64_t channel = 0; values && channel < job->planes; channel++) {
        real *borders[WIDTH];
        for (int lane = 0; lane < WIDTH; lane++) {
            int64_t index = (tile.samples[lane] * job->planes + channel) * job->count + tile.patches[lane];
            borders[lane] = (real *)job->borders + index * root->border;
        }
        if (job->stage == HAND_ON) {
            hand_on(&tile, root, channel * job->plane, values, factors_of(&tile, item));
            for (int lane = 0; lane < tile.lanes; lane++)
                for (int64_t a = 0; a < root->border; a++)
                    borders[lane][a] = values[root->seam + a][lane];
        } else {
            for (int lane = 0; lane < WIDTH; lane++)
                for (int64_t a = 0; a < root->border; a++)
                    values[root->seam + a][lane] = borders[lane][a];
            follow(&tile, root, channel * job->plane, values, factors_of(&tile, item));
        }
    }
    team_free(team, values);
}

static void patches(Team *team, const Patches *job) {
    int64_t count = job->samples * job->count;
    double operations = (double)(count * ((const Patch *)(job->table + job->root))->factor_size);
    Work work = job->stage == ELIMINATE ? eliminate_tile : substitute_tile;
    team_run(team, work, job, pieces(count, WIDTH), operations);
}
