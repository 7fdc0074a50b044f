// Vectors of any width from one source, by the compiler's vector extensions.
#pragma once

#define INLINE static inline __attribute__((always_inline))

#if REAL_BYTES == 4
typedef float real;
typedef uint32_t real_bits;
#define REAL_EPSILON FLT_EPSILON
#else
typedef double real;
typedef uint64_t real_bits;
#define REAL_EPSILON DBL_EPSILON
#endif

#define WIDTH (VECTOR_BYTES / REAL_BYTES)

// The products of ROW_GROUP whole rows, which lie one after another, with x. The scalar variant borrows this
// function from the one with the widest vectors.
enum { ROW_GROUP = 4 };
typedef void (*Dot)(const real *rows, const real *x, int64_t length, real products[ROW_GROUP]);

#if WIDTH == 1
typedef real vec;
typedef real_bits bits;
// A comparison gives 1 on scalars, and all ones on vectors.
#define WHERE(comparison) (-(bits)(comparison))
#else
typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef real_bits bits __attribute__((vector_size(VECTOR_BYTES)));
#define WHERE(comparison) ((bits)(comparison))
#endif

INLINE bits to_bits(vec a) {
    bits b;
    memcpy(&b, &a, sizeof b);
    return b;
}

INLINE vec from_bits(bits b) {
    vec a;
    memcpy(&a, &b, sizeof a);
    return a;
}

INLINE vec load(const real *from) {
    vec a;
    memcpy(&a, from, sizeof a);
    return a;
}

INLINE void store(real *to, vec a) {
    memcpy(to, &a, sizeof a);
}

INLINE vec splat(real a) {
    return a - (vec){0};
}

INLINE vec pick(bits where, vec a, vec b) {
#if WIDTH == 1
    return where ? a : b;
#else
    return from_bits((where & to_bits(a)) | (~where & to_bits(b)));
#endif
}

// These two give `b` if either is NaN, as x86's instructions do. Compilers do not see that in a `pick`.
#if defined(__x86_64__) && VECTOR_BYTES > 16 && WIDTH > 1
#if VECTOR_BYTES == 64 && REAL_BYTES == 4
#define X86(operation) _mm512_##operation##_ps
#elif VECTOR_BYTES == 64
#define X86(operation) _mm512_##operation##_pd
#elif REAL_BYTES == 4
#define X86(operation) _mm256_##operation##_ps
#else
#define X86(operation) _mm256_##operation##_pd
#endif
#endif

INLINE vec larger(vec a, vec b) {
#ifdef X86
    return X86(max)(a, b);
#else
    return pick(WHERE(a > b), a, b);
#endif
}

INLINE vec smaller(vec a, vec b) {
#ifdef X86
    return X86(min)(a, b);
#else
    return pick(WHERE(a < b), a, b);
#endif
}

INLINE vec absolute(vec a) {
    return from_bits(to_bits(a) & ((real_bits)-1 >> 1));
}

// The indices that interleave the lower halves of two vectors, or with `s` = WIDTH / 2 the upper ones.
#define ZIP2(s) s, s + WIDTH
#define ZIP4(s) ZIP2(s), ZIP2(s + 1)
#define ZIP8(s) ZIP4(s), ZIP4(s + 2)
#if WIDTH == 2
#define ZIP ZIP2
#elif WIDTH == 4
#define ZIP ZIP4
#elif WIDTH == 8
#define ZIP ZIP8
#else
#define ZIP(s) ZIP8(s), ZIP8(s + 4)
#endif
#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (bits){__VA_ARGS__})
#endif

// Transposes a square in registers: log2(WIDTH) perfect shuffles do it.
INLINE void transpose(vec square[WIDTH]) {
#if WIDTH == 1
    (void)square;
#else
#pragma GCC unroll 4
    for (int round = 1; round < WIDTH; round *= 2) {
        vec mixed[WIDTH];
#pragma GCC unroll 8
        for (int i = 0; i < WIDTH / 2; i++) {
            mixed[2 * i] = SHUFFLE(square[i], square[i + WIDTH / 2], ZIP(0));
            mixed[2 * i + 1] = SHUFFLE(square[i], square[i + WIDTH / 2], ZIP(WIDTH / 2));
        }
#pragma GCC unroll 16
        for (int i = 0; i < WIDTH; i++)
            square[i] = mixed[i];
    }
#endif
}

#if WIDTH > 1
// Adds up the lanes in pairs, which takes fewer steps than one by one.
INLINE real sum_of_lanes(vec a) {
    typedef real part __attribute__((vector_size(16)));
    union {
        vec whole;
        part parts[VECTOR_BYTES / 16];
    } split = {a};
    for (int parts = VECTOR_BYTES / 32; parts > 0; parts /= 2)
        for (int k = 0; k < parts; k++)
            split.parts[k] += split.parts[k + parts];
#if REAL_BYTES == 4
    return (split.parts[0][0] + split.parts[0][2]) + (split.parts[0][1] + split.parts[0][3]);
#else
    return split.parts[0][0] + split.parts[0][1];
#endif
}
#endif

static inline int64_t at_most(int64_t value, int64_t limit) {
    return value < limit ? value : limit;
}

static inline int64_t pieces(int64_t count, int64_t size) {
    return (count + size - 1) / size;
}
