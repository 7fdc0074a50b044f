// From a dense matrix or kernel to the sparse rows that sweeps read. The projection leaves few entries.
#pragma once

#include "vector.h"

// Lists the places of a row's entries that are not zero. `places` needs WIDTH spare slots.
static int64_t find_nonzeros(const real *row, int64_t length, int32_t *places) {
    int64_t count = 0, j = 0;
#if defined(__x86_64__) && VECTOR_BYTES == 64 && REAL_BYTES == 4
    __m512i indices = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    for (; j + 16 <= length; j += 16, indices = _mm512_add_epi32(indices, _mm512_set1_epi32(16))) {
        __mmask16 nonzero = _mm512_cmp_ps_mask(_mm512_loadu_ps(row + j), _mm512_setzero_ps(), _CMP_NEQ_UQ);
        _mm512_storeu_si512(places + count, _mm512_maskz_compress_epi32(nonzero, indices));
        count += __builtin_popcount(nonzero);
    }
#endif
    for (; j < length; j++) {
        places[count] = (int32_t)j;
        count += row[j] != 0;
    }
    return count;
}

// Lays out the padded grid, and finds each tap's distance in sites from the centre.
static void lay_out_grid(const Solve *job, Rows *rows, int64_t *tap_distances) {
    int64_t padded[3], taps = job->taps[0] * job->taps[1] * job->taps[2], sites = 0;
    for (int axis = 0; axis < 3; axis++)
        padded[axis] = job->sides[axis] + job->taps[axis] - 1;
    for (int64_t place = 0; place < rows->padded_sites; place++) {
        int64_t rest = place, source = 0, stride = 1;
        for (int axis = 2; axis >= 0; rest /= padded[axis], stride *= padded[axis], axis--) {
            int64_t margin = job->taps[axis] / 2, side = job->sides[axis];
            source += (margin + ((rest % padded[axis] - margin) % side + side) % side) * stride;
        }
        if (source == place) {
            rows->places[sites++] = (int32_t)place;
        } else if (job->circular) {
            rows->wraps[rows->border_sites][0] = (int32_t)place;
            rows->wraps[rows->border_sites++][1] = (int32_t)source;
        }
    }
    for (int64_t tap = 0; tap < taps; tap++) {
        int64_t rest = tap, stride = 1;
        tap_distances[tap] = 0;
        for (int axis = 2; axis >= 0; rest /= job->taps[axis], stride *= padded[axis], axis--)
            tap_distances[tap] += (rest % job->taps[axis] - job->taps[axis] / 2) * stride;
    }
}

// A column of the flattened weight: the channel that it reads, and how many units away that site begins.
typedef struct {
    int32_t channel, distance;
} Column;

typedef struct {
    const Solve *job;
    int64_t taps;
    Column *columns;
    int32_t *places; // scratch for one row of the weight
    int64_t *filled; // [channel], the entries of each row of A so far
} Scan;

// Goes through the off-diagonal entries twice: to count those of each row, and then to `write` them.
// In the doubled problem, a positive entry reads the row's own half, and a negative one the other.
INLINE void scan_entries(const Scan *scan, Rows *rows, bool write) {
    const Solve *job = scan->job;
    const int64_t n = job->channels, length = n * scan->taps, halves = job->halves;
    memset(scan->filled, 0, (size_t)n * sizeof(int64_t));
    for (int64_t i = 0; i < n; i++) {
        const real *weights = (const real *)job->weight + i * length;
        int64_t count = find_nonzeros(weights, length, scan->places),
                centre = i * scan->taps + scan->taps / 2;
        if (!write && !job->transposed) {
            scan->filled[i] = count - (weights[centre] != 0);
            continue;
        }
        for (int64_t k = 0; k < count; k++) {
            int32_t place = scan->places[k];
            if (place == centre)
                continue;
            Column column = scan->columns[place];
            int64_t row = job->transposed ? column.channel : i, slot = scan->filled[row]++;
            int64_t offset = job->transposed ? i - column.distance : column.channel + column.distance;
            for (int64_t half = 0; write && half < halves; half++) {
                int64_t entry = rows->starts[half * n + row] + slot;
                int64_t read_half = halves == 2 && weights[place] < 0 ? 1 - half : half;
                rows->offsets[entry] = (int32_t)(offset + read_half * n);
                ((real *)rows->values)[entry] = weights[place] * (real)halves;
            }
        }
    }
}

// Pads each row to an even length with a zero, and fills in its diagonal and its magnitude.
static void finish_rows(const Scan *scan, Rows *rows) {
    const Solve *job = scan->job;
    real *values = rows->values;
    for (int64_t unit = 0; unit < rows->units; unit++) {
        int64_t channel = unit % job->channels, start = rows->starts[unit], end = rows->starts[unit + 1];
        if (scan->filled[channel] % 2)
            rows->offsets[end - 1] = (int32_t)unit, values[end - 1] = 0;
        int64_t centre = (channel * job->channels + channel) * scan->taps + scan->taps / 2;
        real d = ((const real *)job->weight)[centre] * (real)job->halves, sum = d < 0 ? -d : d;
#pragma omp simd reduction(+ : sum)
        for (int64_t k = start; k < end; k++)
            sum += values[k] < 0 ? -values[k] : values[k];
        ((real *)rows->diagonal)[unit] = d;
        ((real *)rows->magnitude)[unit] = sum;
        if (sum > rows->largest_magnitude)
            rows->largest_magnitude = sum;
    }
}

static void fill_rows(Team *team, const Scan *scan, Rows *rows) {
    scan_entries(scan, rows, false);
    rows->starts[0] = 0;
    for (int64_t unit = 0; unit < rows->units; unit++)
        rows->starts[unit + 1] = rows->starts[unit] + 2 * pieces(scan->filled[unit % scan->job->channels], 2);
    rows->offsets = team_allocate(team, (size_t)rows->starts[rows->units] * sizeof(int32_t));
    rows->values = team_allocate(team, (size_t)rows->starts[rows->units] * sizeof(real));
    if (!team->stopped) {
        scan_entries(scan, rows, true);
        finish_rows(scan, rows);
    }
}

// The result is whole unless the team has stopped. Either way it goes to `free_rows`.
static Rows gather_rows(Team *team, const Solve *job) {
    Rows rows = {.units = job->halves * job->channels, .sites = 1, .padded_sites = 1};
    Scan scan = {.job = job, .taps = 1};
    for (int axis = 0; axis < 3; axis++) {
        rows.sites *= job->sides[axis];
        rows.padded_sites *= job->sides[axis] + job->taps[axis] - 1;
        scan.taps *= job->taps[axis];
    }
    size_t units = (size_t)rows.units, length = (size_t)(job->channels * scan.taps);
    rows.starts = team_allocate(team, (units + 1) * sizeof(int64_t));
    rows.diagonal = team_allocate(team, units * sizeof(real));
    rows.magnitude = team_allocate(team, units * sizeof(real));
    rows.places = team_allocate(team, (size_t)rows.sites * sizeof(int32_t));
    rows.wraps = team_allocate(team, (size_t)(rows.padded_sites - rows.sites) * sizeof(*rows.wraps));
    scan.columns = team_allocate(team, length * sizeof(Column));
    scan.places = team_allocate(team, (length + WIDTH) * sizeof(int32_t));
    scan.filled = team_allocate(team, units * sizeof(int64_t));
    int64_t *tap_distances = team_allocate(team, (size_t)scan.taps * sizeof(int64_t));
    if (!team->stopped) {
        lay_out_grid(job, &rows, tap_distances);
        for (int32_t channel = 0; channel < job->channels; channel++)
            for (int64_t tap = 0; tap < scan.taps; tap++)
                scan.columns[channel * scan.taps + tap] =
                    (Column){channel, (int32_t)(tap_distances[tap] * rows.units)};
        fill_rows(team, &scan, &rows);
    }
    void *scratch[] = {scan.columns, scan.places, scan.filled, tap_distances};
    for (size_t k = 0; k < sizeof scratch / sizeof *scratch; k++)
        team_free(team, scratch[k]);
    return rows;
}

static void free_rows(Team *team, Rows *rows) {
    void *parts[] = {rows->starts,    rows->offsets, rows->values, rows->diagonal,
                     rows->magnitude, rows->places,  rows->wraps};
    for (size_t k = 0; k < sizeof parts / sizeof *parts; k++)
        team_free(team, parts[k]);
}
