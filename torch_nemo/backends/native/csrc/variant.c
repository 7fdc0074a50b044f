// Compiled once for each dtype and vector width. setup.py defines:
//   VARIANT       the name of the table below
//   REAL_BYTES    4 or 8
//   VECTOR_BYTES  64 for AVX-512, 32 for AVX2, 16 for SSE2 or NEON, or REAL_BYTES for one sample at a time
#include <float.h>
#include <math.h>
#include <string.h>

#include "kernel.h"

#if defined(__x86_64__) && VECTOR_BYTES > 16
#include <immintrin.h>
#if defined(__clang__) && VECTOR_BYTES == 64
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,fma"))), apply_to = function)
#elif defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif VECTOR_BYTES == 64
#pragma GCC target("avx512f,avx512dq,avx512vl,fma,prefer-vector-width=512")
#else
#pragma GCC target("avx2,fma")
#endif
#endif

#include "solve.h"
#include "graph_pass.h"

#if VECTOR_BYTES == REAL_BYTES
const Variant VARIANT = {.solve = solve, .graph_pass = graph_pass};
#else
#include "rows.h"
#include "whole_rows.h"
#include "constraint.h"
#include "outer.h"
#include "scan.h"
#include "patches.h"

const Variant VARIANT = {solve,    graph_pass, gather_rows, copy_rows, constrain,
                         log_norm, outer,      scan,        patches};
#endif

#if defined(__x86_64__) && VECTOR_BYTES > 16 && defined(__clang__)
#pragma clang attribute pop
#endif
