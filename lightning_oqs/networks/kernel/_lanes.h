/* Small matrix products on activations stored as [channel][LANES], with one sample per lane. */
#include <string.h>

/* The ROWS * 3 vectors that accumulate a product fill three quarters of the vector registers. */
#ifdef __AVX512F__
#define VECTOR 16
#define ROWS 8
#elif defined __AVX2__
#define VECTOR 8
#define ROWS 4
#else /* A vector wider than the registers would be kept in memory. */
#define VECTOR 4
#define ROWS 4
#endif
#define LANES (3 * VECTOR)

#define EACH(i, count) for (int i = 0; i < (count); i++)
#define MULTIPLE(count, unit) (((count) + (unit) - 1) / (unit) * (unit)) /* rounded up */
#define INLINE static inline __attribute__((always_inline))

typedef float vec __attribute__((vector_size(4 * VECTOR), aligned(4), may_alias));
#define AT(array, row) ((vec *)((array) + (row) * LANES))
/* A comparison of vectors gives -1 where it holds. */
#define ONE_WHERE(comparison) __builtin_convertvector(-(comparison), vec)

/* sum[i][lane] += sum over k of a[i * down + k * across] b[k][lane] */
INLINE void accumulate(const int rows, const int vecs, int inner, const float *a, int down,
                       int across, const float *b, vec sum[][3]) {
    for (int k = 0; k < inner; k++, a += across)
        EACH(i, rows) EACH(v, vecs) sum[i][v] += a[i * down] * AT(b, k)[v];
}

INLINE vec first_term(const float *bias, const float *start, int row, int v) {
    if (bias) return bias[row] - (vec){0};
    return start ? AT(start, row)[v] : (vec){0};
}

/* c[m][lane] = bias[m] or start[m][lane], plus the sum over k of a[m * down + k * across] b[k][lane].
 * `rows` is a multiple of 8. `start` may be c, and both it and `bias` may be NULL. */
INLINE void apply(int rows, int inner, const float *a, int down, int across, const float *b,
                  const float *bias, const float *start, float *c) {
    for (int m = 0; m < rows; m += ROWS) {
        vec sum[ROWS][3];
        EACH(i, ROWS) EACH(v, 3) sum[i][v] = first_term(bias, start, m + i, v);
        accumulate(ROWS, 3, inner, a + m * down, down, across, b, sum);
        EACH(i, ROWS) EACH(v, 3) AT(c, m + i)[v] = sum[i][v];
    }
}

/* Transposes a VECTOR by VECTOR block. Each perfect shuffle rotates the bits of an index by one. */
INLINE void turn(const float *restrict from, float *restrict to) {
    enum { AREA = VECTOR * VECTOR };
    float square[AREA], shuffled[AREA];
    EACH(i, VECTOR) *(vec *)(square + i * VECTOR) = *AT(from, i);
#pragma GCC unroll 4
    for (int bit = 1; bit < VECTOR; bit *= 2) {
        EACH(i, AREA / 2) shuffled[2 * i] = square[i], shuffled[2 * i + 1] = square[AREA / 2 + i];
        EACH(i, VECTOR) *(vec *)(square + i * VECTOR) = *(vec *)(shuffled + i * VECTOR);
    }
    EACH(i, VECTOR) *AT(to, i) = *(vec *)(square + i * VECTOR);
}

INLINE void correlate_rows(const int rows, const int vecs, int count, const float *a,
                           const float *turned, float *c, int columns) {
    vec sum[ROWS][3];
    EACH(i, rows) EACH(v, vecs) sum[i][v] = (vec){0};
    accumulate(rows, vecs, LANES, a, LANES, 1, turned, sum);
    EACH(i, rows) EACH(v, vecs) {
        float *to = c + i * columns + v * VECTOR;
        vec part = sum[i][v];
        if ((v + 1) * VECTOR <= count) *(vec *)to += part;
        else EACH(k, VECTOR / 2) to[k] += part[k];
    }
}

INLINE void correlate_columns(int rows, const int vecs, int count, const float *a, const float *b,
                              float *c, int columns) {
    float turned[LANES * LANES] __attribute__((aligned(64)));
    EACH(v, vecs) EACH(w, 3)
        turn(b + (v * LANES + w) * VECTOR, turned + (w * LANES + v) * VECTOR);
    int m = 0;
    for (; m + ROWS <= rows; m += ROWS)
        correlate_rows(ROWS, vecs, count, a + m * LANES, turned, c + m * columns, columns);
    if (m < rows) correlate_rows(4, vecs, count, a + m * LANES, turned, c + m * columns, columns);
}

/* c[m][k] += sum over lanes of a[m][lane] b[k][lane]. `rows` is a multiple of 4 and `columns`
 * of 8. Up to 8 channels past the end of b are read, but not used. */
static void correlate(int rows, int columns, const float *a, const float *b, float *c) {
    for (int k = 0; k < columns; k += LANES, b += LANES * LANES) {
        int count = columns - k;
        if (count > 2 * VECTOR) correlate_columns(rows, 3, count, a, b, c + k, columns);
        else if (count > VECTOR) correlate_columns(rows, 2, count, a, b, c + k, columns);
        else correlate_columns(rows, 1, count, a, b, c + k, columns);
    }
}

/* to[m] += sum over lanes of from[m][lane] */
INLINE void add_lanes(int rows, const float *restrict from, float *restrict to) {
    typedef float quad __attribute__((vector_size(16), aligned(4), may_alias));
    EACH(m, rows) {
        vec all = AT(from, m)[0] + AT(from, m)[1] + AT(from, m)[2];
        quad sum = {0};
        EACH(q, VECTOR / 4) sum += ((quad *)&all)[q];
        to[m] += (sum[0] + sum[2]) + (sum[1] + sum[3]);
    }
}
