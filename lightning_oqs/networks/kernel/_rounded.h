/* The products of _lanes.h with both factors rounded to 16-bit integers, which AVX2 and
 * AVX-512 VNNI multiply up to twice as fast. The relative error of a product is about 2e-4.
 *
 * Two adjacent entries along the summed axis share 32 bits, so a matrix of `inner` columns has
 * `inner / 2` pairs in a row. An integer times `unit` is the number that it stands for. */

typedef struct {
    int32_t *pairs;
    float unit;
} Rounded;

/* Activations are scaled to at most LIMIT in absolute value, and the absolute values in a row of
 * weights add up to at most ROW_LIMIT. So no sum overflows 31 bits. */
#define LIMIT 8191.0f
#define ROW_LIMIT 250000.0f
#define TINY 1e-30f

/* to[m][k] = a[m * down + k * across], rounded. */
static void round_matrix(int rows, int inner, const float *a, int down, int across, Rounded *to) {
    typedef int16_t half __attribute__((may_alias));
    float unit = TINY, poison = 0;
    EACH(m, rows) {
        float total = 0, largest = 0;
#pragma omp simd reduction(+ : total) reduction(max : largest)
        EACH(k, inner) {
            float size = fabsf(a[m * down + k * across]);
            total += size, largest = size > largest ? size : largest;
        }
        unit = fmaxf(unit, fmaxf(total / ROW_LIMIT, largest / INT16_MAX)), poison += 0 * total;
    }
    float scale = 1 / unit;
    half *halves = (half *)to->pairs;
    EACH(m, rows) EACH(k, inner) halves[m * inner + k] = rintf(a[m * down + k * across] * scale);
    to->unit = unit + poison; /* `poison` is NaN if a weight is not finite, and else 0. */
}

#ifdef __AVX2__
#include <immintrin.h>

typedef int32_t ivec __attribute__((vector_size(4 * VECTOR), may_alias));
typedef uint32_t uvec __attribute__((vector_size(4 * VECTOR)));
typedef int16_t svec __attribute__((vector_size(2 * VECTOR), may_alias));

/* ADD_PAIRS is written in assembly because, with intrinsics, GCC copies or spills every sum. */
#ifdef __AVX512F__
#define VNNI __attribute__((target("avx512vnni")))
#define CAN_ROUND __builtin_cpu_supports("avx512vnni")
#define ADD_PAIRS(sum, a, b) __asm__("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b))
#define ADD_LAST_PAIRS ADD_PAIRS
INLINE vec larger_size(vec size, vec b) { return _mm512_range_ps(size, b, 11); }
#else
#define VNNI
#define CAN_ROUND 1
#define ADD_PAIRS_FROM(place, sum, a, b) \
    __asm__("vpmaddwd %2, %1, %%ymm15; vpaddd %%ymm15, %0, %0" : "+x"(sum) : "x"(a), place(b) : "xmm15")
#define ADD_PAIRS(sum, a, b) ADD_PAIRS_FROM("x", sum, a, b)
#define ADD_LAST_PAIRS(sum, a, b) ADD_PAIRS_FROM("m", sum, a, b) /* No register is left for b. */
INLINE vec larger_size(vec size, vec b) { return _mm256_max_ps(size, (vec)((ivec)b & INT32_MAX)); }
#endif

/* Adding 1.5 * 2^23 leaves the nearest integer in the low bits of a float. */
INLINE ivec pair_up(vec low, vec high, vec scale) {
    uvec first = (uvec)(low * scale + 12582912.0f), second = (uvec)(high * scale + 12582912.0f);
    return (ivec)((first & 0xffff) | second << 16);
}

VNNI INLINE void accumulate_pairs(const int vecs, int count, const int32_t *a, const ivec *b,
                                  ivec sum[ROWS][3]) {
    EACH(i, ROWS) EACH(v, vecs) sum[i][v] = (ivec){0};
    EACH(k, count) EACH(i, ROWS) {
        ivec weight = a[i * count + k] - (ivec){0};
        ADD_PAIRS(sum[i][0], weight, b[3 * k]);
        if (vecs > 1) ADD_PAIRS(sum[i][1], weight, b[3 * k + 1]);
        if (vecs > 2) ADD_LAST_PAIRS(sum[i][2], weight, b[3 * k + 2]);
    }
}

/* c[m][lane] = bias[m] or start[m][lane], plus the sum over k of a[m][k] b[k][lane].
 * Each lane has its own scale, so that a sample's result does not depend on the others. */
VNNI static void apply_rounded(int rows, int inner, const Rounded *a, const float *b,
                               const float *bias, const float *start, float *c, void *scratch) {
    ivec *pairs = scratch;
    vec largest[2][3], scale[3], unit[3];
    EACH(j, 2) EACH(v, 3) largest[j][v] = TINY - (vec){0};
    EACH(k, inner / 2) EACH(j, 2) EACH(v, 3)
        largest[j][v] = larger_size(largest[j][v], AT(b, 2 * k + j)[v]);
    EACH(v, 3) {
        vec size = larger_size(largest[0][v], largest[1][v]);
        scale[v] = LIMIT / size, unit[v] = size * (a->unit / LIMIT);
    }
    EACH(k, inner / 2) EACH(v, 3)
        pairs[3 * k + v] = pair_up(AT(b, 2 * k)[v], AT(b, 2 * k + 1)[v], scale[v]);
    for (int m = 0; m < rows; m += ROWS) {
        ivec sum[ROWS][3];
        accumulate_pairs(3, inner / 2, a->pairs + m * (inner / 2), pairs, sum);
#pragma GCC unroll 8
        EACH(i, ROWS) EACH(v, 3) {
            vec first = first_term(bias, start, m + i, v);
            AT(c, m + i)[v] = first + __builtin_convertvector(sum[i][v], vec) * unit[v];
        }
    }
}

INLINE float largest_size(int rows, const float *a) {
    vec largest[3] = {TINY - (vec){0}};
    EACH(m, rows) EACH(v, 3) largest[v] = larger_size(largest[v], AT(a, m)[v]);
    vec all = larger_size(largest[0], larger_size(largest[1], largest[2]));
#ifdef __AVX512F__
    return _mm512_reduce_max_ps(all);
#else
    all = _mm256_max_ps(all, _mm256_permute2f128_ps(all, all, 1));
    all = _mm256_max_ps(all, _mm256_permute_ps(all, 0x4e));
    return all[0] > all[1] ? all[0] : all[1];
#endif
}

VNNI INLINE void correlate_pairs(int rows, const int vecs, int count, const int32_t *a,
                                 const float *b, float scale, float unit, float *c, int columns) {
    float turned[LANES * LANES] __attribute__((aligned(64)));
    ivec pairs[LANES / 2 * 3];
    EACH(v, vecs) EACH(w, 3)
        turn(b + (v * LANES + w) * VECTOR, turned + (w * LANES + v) * VECTOR);
    EACH(k, LANES / 2) EACH(v, vecs)
        pairs[3 * k + v] = pair_up(AT(turned, 2 * k)[v], AT(turned, 2 * k + 1)[v], scale - (vec){0});
    for (int m = 0; m < rows; m += ROWS) {
        ivec sum[ROWS][3];
        accumulate_pairs(vecs, LANES / 2, a + m * (LANES / 2), pairs, sum);
#pragma GCC unroll 8
        EACH(i, ROWS) EACH(v, vecs) {
            float *to = c + (m + i) * columns + v * VECTOR;
            vec part = __builtin_convertvector(sum[i][v], vec) * unit;
#ifdef __AVX512F__ /* The last vector may be half full. */
            __mmask16 mask = (v + 1) * VECTOR <= count ? 0xffff : 0xff;
            _mm512_mask_storeu_ps(to, mask, _mm512_maskz_loadu_ps(mask, to) + part);
#else
            *(vec *)to += part;
#endif
        }
    }
}

/* As `correlate`, with `rows` a multiple of 8. */
VNNI static void correlate_rounded(int rows, int columns, const float *a, const float *b, float *c,
                                   void *scratch) {
    const float limit = 6600; /* LANES times its square fits in 31 bits. */
    float left = limit / largest_size(rows, a), right = limit / largest_size(columns, b);
    EACH(i, 3 * rows) {
        vec rounded = ((const vec *)a)[i] * left + 12582912.0f;
        ((svec *)scratch)[i] = __builtin_convertvector((ivec)rounded, svec);
    }
    float unit = 1 / left / right;
    for (int k = 0; k < columns; k += LANES, b += LANES * LANES) {
        int count = columns - k;
        if (count > 2 * VECTOR) correlate_pairs(rows, 3, count, scratch, b, right, unit, c + k, columns);
        else if (count > VECTOR) correlate_pairs(rows, 2, count, scratch, b, right, unit, c + k, columns);
        else correlate_pairs(rows, 1, count, scratch, b, right, unit, c + k, columns);
    }
}
#else
#define CAN_ROUND 0
#define apply_rounded(...) abort()
#define correlate_rounded(...) abort()
#endif
