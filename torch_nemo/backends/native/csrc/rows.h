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
#elif defined(__x86_64__) && VECTOR_BYTES == 32 && REAL_BYTES == 4
    // For each mask of four entries, the places of its set bits.
    static const int32_t SET_BITS[16][4] = {{0},    {0},       {1},       {0, 1},      {2},    {0, 2},
                                            {1, 2}, {0, 1, 2}, {3},       {0, 3},      {1, 3}, {0, 1, 3},
                                            {2, 3}, {0, 2, 3}, {1, 2, 3}, {0, 1, 2, 3}};
    __m128i first = _mm_setzero_si128();
    for (; j + 4 <= length; j += 4, first = _mm_add_epi32(first, _mm_set1_epi32(4))) {
        int nonzero = _mm_movemask_ps(_mm_cmpneq_ps(_mm_loadu_ps(row + j), _mm_setzero_ps()));
        __m128i found = _mm_add_epi32(first, _mm_loadu_si128((const __m128i *)SET_BITS[nonzero]));
        _mm_storeu_si128((__m128i *)(places + count), found);
        count += __builtin_popcount((unsigned)nonzero);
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

// The weight is read twice, in one band of its rows for each thread: to count the entries of each row of A,
// and then to write them. Bands are joined in order, so their number changes no sum.
typedef struct {
    const Solve *job;
    Rows *rows;
    int64_t taps, bands;
    Column *columns;
    int32_t *places; // [band][column], scratch for one row of the weight
    int64_t *filled; // [band][channel]: each row's entries in that band; then its next free slot
} Scan;

static void count_band(Team *team, const void *argument, int64_t band) {
    const Scan *scan = argument;
    const int64_t n = scan->job->channels, taps = scan->taps, length = n * taps;
    int32_t *restrict in_column = scan->places + band * (length + WIDTH);
    int64_t *filled = scan->filled + band * n;
    memset(in_column, 0, (size_t)length * sizeof(int32_t));
    for (int64_t i = band * n / scan->bands; i < (band + 1) * n / scan->bands; i++) {
        const real *weights = (const real *)scan->job->weight + i * length;
        int32_t in_row = 0;
        if (scan->job->transposed) {
#pragma omp simd
            for (int64_t j = 0; j < length; j++)
                in_column[j] += weights[j] != 0;
        } else {
#pragma omp simd reduction(+ : in_row)
            for (int64_t j = 0; j < length; j++)
                in_row += weights[j] != 0;
        }
        filled[i] = in_row - (weights[i * taps + taps / 2] != 0); // the diagonal is kept apart
    }
    for (int64_t j = 0; scan->job->transposed && j < length; j++)
        filled[scan->columns[j].channel] += in_column[j];
}

// In the doubled problem, a positive entry reads the row's own half, and a negative one the other.
// The last three arguments are constants at each call.
INLINE void write_band_as(const Scan *scan, int64_t band, bool transposed, int64_t halves, bool matrix) {
    const Rows rows = *scan->rows;
    const int64_t n = scan->job->channels, length = n * scan->taps;
    const Column *columns = scan->columns;
    int32_t *places = scan->places + band * (length + WIDTH);
    int64_t *filled = scan->filled + band * n;
    for (int64_t i = band * n / scan->bands; i < (band + 1) * n / scan->bands; i++) {
        const real *weights = (const real *)scan->job->weight + i * length;
        int64_t count = find_nonzeros(weights, length, places), centre = i * scan->taps + scan->taps / 2;
        int64_t next = filled[i];
        for (int64_t k = 0; k < count; k++) {
            if (places[k] == centre)
                continue;
            Column column = matrix ? (Column){places[k], 0} : columns[places[k]];
            real value = weights[places[k]];
            int64_t slot = transposed ? filled[column.channel]++ : next++;
            int64_t offset = transposed ? i - column.distance : column.channel + column.distance;
            for (int64_t half = 0; half < halves; half++) {
                int64_t entry = half * rows.starts[n] + slot;
                int64_t read_half = halves == 2 && value < 0 ? 1 - half : half;
                rows.offsets[entry] = (int32_t)(offset + read_half * n);
                ((real *)rows.values)[entry] = value * (real)halves;
            }
        }
    }
}

static void write_band(Team *team, const void *argument, int64_t band) {
    const Scan *scan = argument;
    if (scan->job->halves == 2)
        write_band_as(scan, band, scan->job->transposed, 2, false);
    else if (scan->taps > 1)
        write_band_as(scan, band, scan->job->transposed, 1, false);
    else if (scan->job->transposed)
        write_band_as(scan, band, true, 1, true);
    else
        write_band_as(scan, band, false, 1, true);
}

// Fills in each row's diagonal and magnitude.
static void finish_rows(const Solve *job, Rows *rows) {
    const int64_t taps = job->taps[0] * job->taps[1] * job->taps[2];
    const real *values = rows->values;
    for (int64_t unit = 0; unit < rows->units; unit++) {
        int64_t channel = unit < job->channels ? unit : unit - job->channels;
        int64_t centre = (channel * job->channels + channel) * taps + taps / 2;
        int64_t k = rows->starts[unit], end = rows->starts[unit + 1];
        vec sums = splat(0);
        for (; k + WIDTH <= end; k += WIDTH)
            sums += absolute(load(values + k));
        real d = ((const real *)job->weight)[centre] * (real)job->halves;
        real sum = sum_of_lanes(sums) + (real)fabs(d);
        for (; k < end; k++)
            sum += (real)fabs(values[k]);
        ((real *)rows->diagonal)[unit] = d;
        ((real *)rows->magnitude)[unit] = sum;
        if (sum > rows->largest_magnitude)
            rows->largest_magnitude = sum;
    }
}

static void fill_rows(Team *team, const Scan *scan, Rows *rows) {
    const int64_t n = scan->job->channels;
    const double operations = 2.0 * (double)(n * n * scan->taps);
    memset(scan->filled, 0, (size_t)(scan->bands * n) * sizeof(int64_t));
    team_run(team, count_band, scan, scan->bands, operations);
    rows->starts[0] = 0;
    for (int64_t row = 0; row < n; row++) {
        int64_t total = 0;
        for (int64_t band = 0; band < scan->bands; band++) {
            int64_t count = scan->filled[band * n + row];
            scan->filled[band * n + row] = rows->starts[row] + total, total += count;
        }
        rows->starts[row + 1] = rows->starts[row] + 2 * pieces(total, 2);
    }
    for (int64_t unit = n; unit < rows->units; unit++)
        rows->starts[unit + 1] = rows->starts[n] + rows->starts[unit + 1 - n];
    rows->offsets = team_allocate(team, (size_t)rows->starts[rows->units] * sizeof(int32_t));
    rows->values = team_allocate(team, (size_t)rows->starts[rows->units] * sizeof(real));
    for (int64_t unit = 0; unit < rows->units && !team->stopped; unit++) {
        int64_t last = rows->starts[unit + 1] - 1; // a row of odd length keeps this zero
        if (last > rows->starts[unit])
            rows->offsets[last] = (int32_t)unit, ((real *)rows->values)[last] = 0;
    }
    team_run(team, write_band, scan, scan->bands, operations);
    if (!team->stopped)
        finish_rows(scan->job, rows);
}

// Allocates all but the entries, whose number is not known yet.
static void allocate_rows(Team *team, Rows *rows) {
    size_t units = (size_t)rows->units;
    rows->starts = team_allocate(team, (units + 1) * sizeof(int64_t));
    rows->diagonal = team_allocate(team, units * sizeof(real));
    rows->magnitude = team_allocate(team, units * sizeof(real));
    rows->places = team_allocate(team, (size_t)rows->sites * sizeof(int32_t));
    rows->wraps = team_allocate(team, (size_t)(rows->padded_sites - rows->sites) * sizeof(*rows->wraps));
}

// The result is whole unless the team has stopped. Either way, the caller frees its parts.
static Rows gather_rows(Team *team, const Solve *job) {
    Rows rows = {.units = job->halves * job->channels, .sites = 1, .padded_sites = 1};
    Scan scan = {.job = job, .rows = &rows, .taps = 1, .bands = at_most(team->threads, 16)};
    for (int axis = 0; axis < 3; axis++) {
        rows.sites *= job->sides[axis];
        rows.padded_sites *= job->sides[axis] + job->taps[axis] - 1;
        scan.taps *= job->taps[axis];
    }
    size_t units = (size_t)rows.units, length = (size_t)(job->channels * scan.taps);
    allocate_rows(team, &rows);
    scan.columns = team_allocate(team, length * sizeof(Column));
    scan.places = team_allocate(team, (size_t)scan.bands * (length + WIDTH) * sizeof(int32_t));
    scan.filled = team_allocate(team, (size_t)scan.bands * units * sizeof(int64_t));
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
