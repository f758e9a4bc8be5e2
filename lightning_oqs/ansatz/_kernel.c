/* The one-layer lattice transformer on the CPU: forward, backward, and the conditionals of
 * neighbouring outcomes. transformer.py holds the same network in torch, and tests this one.
 *
 * Activations are [channel][LANES] with one sample per lane. Every stage is then a small matrix
 * product or a plain loop over lanes, and a token never leaves the cache. */
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef _OPENMP
#include <omp.h>
#else
#define omp_get_thread_num() 0
#endif

#define LANES 24
#define EACH(i, count) for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))

/* One binary serves every x86 processor: the loader picks the version that it can run. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define HOT static __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define HOT static
#endif

typedef float vec __attribute__((vector_size(32), aligned(4), may_alias));

/* The arrays of `Weights` in transformer.py, or their gradients. */
typedef struct {
    float *table, *site, *bias, *mixers, *readout;
} Weights;

typedef struct {
    int size, width, heads, row, blocks, kinds, window; /* row: the length of a table row */
    float sink, softness;
    const int64_t *seen, *slots, *kind;
    Weights w;
} Net;

/* One thread's memory. Block b keeps its input and its hidden units side by side in `stream`. */
typedef struct {
    float *rows, *onehot, *sums, *moved, *stream, *gates, *out;
    float *dstream, *dgates, *turned;
} Work;

static float *allocate(const Net *net, Work *work) {
    size_t d = net->width * LANES, row = net->row * LANES, keys = 4 * (size_t)net->window;
    size_t sizes[] = {keys * net->row, keys * LANES, row, row, 2 * d * net->blocks,
                      2 * d * net->blocks, 4 * LANES, 2 * d, 2 * d, 2 * d + row};
    float **fields[] = {&work->rows, &work->onehot, &work->sums, &work->moved, &work->stream,
                        &work->gates, &work->out, &work->dstream, &work->dgates, &work->turned};
    size_t total = 8;
    EACH(i, 10) total += sizes[i];
    float *memory = calloc(total, sizeof(float));
    if (!memory) abort();
    float *next = (float *)(((uintptr_t)memory + 31) & ~(uintptr_t)31);
    EACH(i, 10) *fields[i] = next, next += sizes[i];
    return memory;
}

/* Four rows by `vecs` vectors of c += a b stay in registers while the inner index runs. */
INLINE void panel(const int vecs, int rows, int inner, const float *a, int down, int across,
                  const float *b, float *c, int columns) {
    for (int m = 0; m < rows; m += 4) {
        vec sum[4][3];
        EACH(i, 4) EACH(v, vecs) sum[i][v] = *(vec *)(c + (m + i) * columns + 8 * v);
        const float *from = a + m * down, *line = b;
        for (int k = 0; k < inner; k++, from += across, line += columns)
            EACH(i, 4) EACH(v, vecs) sum[i][v] += from[i * down] * *(const vec *)(line + 8 * v);
        EACH(i, 4) EACH(v, vecs) *(vec *)(c + (m + i) * columns + 8 * v) = sum[i][v];
    }
}

/* c[m][lane] += sum over k of a[m * down + k * across] b[k][lane] */
INLINE void apply(int rows, int inner, const float *a, int down, int across, const float *b,
                  float *c) {
    panel(LANES / 8, rows, inner, a, down, across, b, c, LANES);
}

/* c[m][k] += sum over lanes of a[m][lane] b[k][lane] */
INLINE void correlate(int rows, int columns, const float *a, const float *b, float *c,
                      float *restrict turned) {
    EACH(l, LANES) EACH(k, columns) turned[l * columns + k] = b[k * LANES + l];
    int k = 0;
    for (; k + 24 <= columns; k += 24) panel(3, rows, LANES, a, LANES, 1, turned + k, c + k, columns);
    if (columns - k == 16) panel(2, rows, LANES, a, LANES, 1, turned + k, c + k, columns);
    if (columns - k == 8) panel(1, rows, LANES, a, LANES, 1, turned + k, c + k, columns);
}

INLINE void fill(int rows, const float *restrict values, float *restrict to) {
    EACH(m, rows) EACH(l, LANES) to[m * LANES + l] = values[m];
}

INLINE void add_lanes(int rows, const float *restrict from, float *restrict to) {
    EACH(m, rows) {
        const vec *lanes = (const vec *)(from + m * LANES);
        vec s = lanes[0] + lanes[1] + lanes[2];
        to[m] += ((s[0] + s[4]) + (s[1] + s[5])) + ((s[2] + s[6]) + (s[3] + s[7]));
    }
}

INLINE float opening(float gate) { /* hardswish(gate) = gate * opening(gate) */
    float x = gate * (1.0f / 6) + 0.5f;
    x = x < 0 ? 0 : x;
    return x > 1 ? 1 : x;
}

INLINE size_t site_offset(const Net *net, int layer, int token) {
    return ((size_t)layer * net->kinds + net->kind[token]) * net->width;
}

/* Attention sums of a token for `count` samples. Returns how many table rows it reads. */
INLINE int attend(const Net *net, Work *work, const uint8_t *samples, int count, int token) {
    int used = 0, row = net->row;
    for (; used < net->window; used++) {
        int64_t source = net->seen[token * net->window + used];
        if (source == net->size) break;
        memcpy(work->rows + 4 * used * row, net->w.table + 4 * net->slots[token * net->window + used] * row,
               4 * row * sizeof(float));
        float *onehot = work->onehot + 4 * used * LANES;
        memset(onehot, 0, 4 * LANES * sizeof(float));
        EACH(l, count) onehot[(samples[l * net->size + source] & 3) * LANES + l] = 1;
    }
    memset(work->sums, 0, row * LANES * sizeof(float));
    apply(row, 4 * used, work->rows, 1, row, work->onehot, work->sums);
    return 4 * used;
}

/* From attention sums to the four outputs, in work->out. */
INLINE void feed_forward(const Net *net, Work *work, const float *restrict sums, int token) {
    int d = net->width, per_head = d / net->heads, span = d * LANES;
    float *restrict x = work->stream;
    const float *embedding = net->w.site + site_offset(net, 0, token);
    EACH(h, net->heads) {
        float scale[LANES];
        EACH(l, LANES) scale[l] = 1 / (net->sink + sums[(d + h) * LANES + l]);
        for (int c = h * per_head; c < (h + 1) * per_head; c++)
            EACH(l, LANES) x[c * LANES + l] = sums[c * LANES + l] * scale[l] + embedding[c];
    }
    EACH(b, net->blocks) {
        float *restrict gates = work->gates + 2 * b * span;
        const float *mixers = net->w.mixers + 3 * b * d * d;
        EACH(i, 2) fill(d, net->w.site + site_offset(net, 1 + 2 * b + i, token), gates + i * span);
        apply(2 * d, d, mixers, d, 1, x, gates);
        EACH(i, span) x[span + i] = gates[i] * opening(gates[i]) * gates[span + i];
        if (b + 1 == net->blocks) break;
        memcpy(x + 2 * span, x, span * sizeof(float));
        apply(d, d, mixers + 2 * d * d, d, 1, x + span, x + 2 * span);
        x += 2 * span;
    }
    fill(4, net->w.bias + 4 * net->kind[token], work->out);
    apply(4, 2 * d, net->w.readout, 2 * d, 1, x, work->out);
}

HOT void forward_tile(const Net *net, Work *work, const uint8_t *samples, int count, int token,
                      float *out, int64_t stride) {
    attend(net, work, samples, count, token);
    feed_forward(net, work, work->sums, token);
    EACH(x, 4) memcpy(out + x * stride, work->out + x * LANES, count * sizeof(float));
}

/* Repeats the forward pass, which is cheaper than keeping its activations in memory. */
HOT void backward_tile(const Net *net, Work *work, const uint8_t *samples, int count, int token,
                       const float *dout, int64_t stride, const Weights *grad) {
    int d = net->width, per_head = d / net->heads, span = d * LANES, row = net->row;
    int keys = attend(net, work, samples, count, token);
    feed_forward(net, work, work->sums, token);
    float *restrict dx = work->dstream, *restrict dgates = work->dgates;
    memset(work->out, 0, 4 * LANES * sizeof(float));
    EACH(x, 4) memcpy(work->out + x * LANES, dout + x * stride, count * sizeof(float));
    add_lanes(4, work->out, grad->bias + 4 * net->kind[token]);
    correlate(4, 2 * d, work->out, work->stream + 2 * (net->blocks - 1) * span, grad->readout, work->turned);
    memset(dx, 0, 2 * span * sizeof(float));
    apply(2 * d, 4, net->w.readout, 1, 2 * d, work->out, dx);
    for (int b = net->blocks - 1; b >= 0; b--) {
        const float *x = work->stream + 2 * b * span, *restrict gates = work->gates + 2 * b * span;
        size_t at = 3 * (size_t)b * d * d;
        if (b + 1 < net->blocks) {
            correlate(d, d, dx, x + span, grad->mixers + at + 2 * d * d, work->turned);
            memset(dx + span, 0, span * sizeof(float));
            apply(d, d, net->w.mixers + at + 2 * d * d, 1, d, dx, dx + span);
        }
        EACH(i, span) {
            float gate = gates[i], open = opening(gate), bend = fabsf(gate) < 3 ? gate : 0;
            dgates[i] = dx[span + i] * gates[span + i] * (open + bend * (1.0f / 6));
            dgates[span + i] = dx[span + i] * gate * open;
        }
        EACH(i, 2) add_lanes(d, dgates + i * span, grad->site + site_offset(net, 1 + 2 * b + i, token));
        correlate(2 * d, d, dgates, x, grad->mixers + at, work->turned);
        apply(d, 2 * d, net->w.mixers + at, 1, d, dgates, dx);
    }
    add_lanes(d, dx, grad->site + site_offset(net, 0, token));
    float *restrict dsums = work->moved;
    memset(dsums, 0, row * LANES * sizeof(float));
    EACH(h, net->heads) {
        float scale[LANES], pull[LANES] = {0};
        EACH(l, LANES) scale[l] = 1 / (net->sink + work->sums[(d + h) * LANES + l]);
        for (int c = h * per_head; c < (h + 1) * per_head; c++) EACH(l, LANES) {
            dsums[c * LANES + l] = dx[c * LANES + l] * scale[l];
            pull[l] += dsums[c * LANES + l] * work->sums[c * LANES + l];
        }
        EACH(l, LANES) dsums[(d + h) * LANES + l] = -pull[l] * scale[l];
    }
    memset(work->rows, 0, keys * row * sizeof(float));
    correlate(keys, row, work->onehot, dsums, work->rows, work->turned);
    EACH(w, keys / 4) {
        float *restrict to = grad->table + 4 * net->slots[token * net->window + w] * row;
        EACH(i, 4 * row) to[i] += work->rows[4 * w * row + i];
    }
}

/* Each variant changes a few outcomes that the token sees, and so a few terms of its sums. */
HOT void variants_tile(const Net *net, Work *work, const uint8_t *samples, int count, int token,
                       int64_t first, int64_t last, const int64_t *changes, int most, float *out,
                       int64_t stride) {
    int row = net->row, own[LANES] = {0};
    attend(net, work, samples, count, token);
    EACH(l, count) own[l] = samples[l * net->size + token];
    for (int64_t variant = first; variant < last; variant++) {
        memcpy(work->moved, work->sums, row * LANES * sizeof(float));
        EACH(k, most) {
            int w = changes[2 * (variant * most + k)], shift = changes[2 * (variant * most + k) + 1];
            if (!shift) break;
            const float *onehot = work->onehot + 4 * w * LANES;
            float delta[4 * LANES];
            EACH(x, 4) EACH(l, LANES)
                delta[x * LANES + l] = onehot[(x ^ shift) * LANES + l] - onehot[x * LANES + l];
            apply(row, 4, work->rows + 4 * w * row, 1, row, delta, work->moved);
        }
        feed_forward(net, work, work->moved, token);
        float p[4][LANES], aligned[4][LANES];
        EACH(x, 4) EACH(l, LANES) {
            float u = work->out[x * LANES + l], far = sqrtf(u * u + net->softness) + fabsf(u);
            float near = net->softness / far, amplitude = u < 0 ? near : far;
            p[x][l] = amplitude * amplitude;
        }
        EACH(l, LANES) {
            float scale = 1 / (p[0][l] + p[1][l] + p[2][l] + p[3][l]), swapped[4];
            float v[4] = {p[0][l], p[1][l], p[2][l], p[3][l]};
            EACH(x, 4) swapped[x] = own[l] & 1 ? v[x ^ 1] : v[x];
            EACH(x, 4) aligned[x][l] = scale * (own[l] & 2 ? swapped[x ^ 2] : swapped[x]);
        }
        EACH(x, 4) memcpy(out + (4 * variant + x) * stride, aligned[x], count * sizeof(float));
    }
}

#define TILES(batch) (((batch) + LANES - 1) / LANES)
#define COUNT(batch, at) ((batch) - (at) < LANES ? (int)((batch) - (at)) : LANES)

/* out[token - first][outcome][sample] */
void oqs_forward(const Net *net, const uint8_t *samples, int64_t batch, int threads, int first,
                 int tokens, float *out) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        float *memory = allocate(net, &work);
#pragma omp for schedule(static)
        for (int64_t item = 0; item < TILES(batch) * tokens; item++) {
            int64_t at = item / tokens * LANES, k = item % tokens;
            forward_tile(net, &work, samples + at * net->size, COUNT(batch, at), first + k,
                         out + 4 * k * batch + at, batch);
        }
        free(memory);
    }
}

/* Thread t adds to grads[t]. The split is fixed, so the sum is the same in every run. */
void oqs_backward(const Net *net, const uint8_t *samples, int64_t batch, int threads, int first,
                  int tokens, const float *dout, const Weights *grads) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        float *memory = allocate(net, &work);
#pragma omp for schedule(static)
        for (int64_t item = 0; item < TILES(batch) * tokens; item++) {
            int64_t at = item / tokens * LANES, k = item % tokens;
            backward_tile(net, &work, samples + at * net->size, COUNT(batch, at), first + k,
                          dout + 4 * k * batch + at, batch, grads + omp_get_thread_num());
        }
        free(memory);
    }
}

/* out[variant][shift][sample]: the probability of the token's own outcome XOR shift. */
void oqs_variants(const Net *net, const uint8_t *samples, int64_t batch, int threads,
                  const int64_t *starts, const int64_t *changes, int most, float *out) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        float *memory = allocate(net, &work);
#pragma omp for schedule(dynamic, 2)
        for (int64_t item = 0; item < TILES(batch) * net->size; item++) {
            int64_t at = item % TILES(batch) * LANES, token = net->size - 1 - item / TILES(batch);
            variants_tile(net, &work, samples + at * net->size, COUNT(batch, at), token,
                          starts[token], starts[token + 1], changes, most, out + at, batch);
        }
        free(memory);
    }
}

/* An empty module, so that Python finds the file. native.py calls into it through ctypes. */
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel"};
PyMODINIT_FUNC PyInit__kernel(void) { return PyModule_Create(&module); }
