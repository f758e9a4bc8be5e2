/* The one-layer lattice transformer on the CPU. It computes the conditionals, their gradient, and
 * the variants: the conditionals after some earlier outcomes have changed, which are the factors in
 * Eq. (D4) of docs/derivation.md. networks/lattice.py has the same network in torch, and the tests
 * compare the two.
 *
 * The work is cut into tiles. A tile is one token of LANES samples, and its activations stay in the
 * cache. setup.py compiles this file once for each vector instruction set, under the name MODULE. */
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#ifdef _OPENMP
#include <omp.h>
#else
#define omp_get_thread_num() 0
#endif

#include "_lanes.h"
#include "_rounded.h"

/* The parameters of `LatticeTransformer`, or their gradients. */
typedef struct {
    float *scores, *values, *site, *mixers, *readout, *bias;
} Weights;

typedef struct {
    int size, width, heads, blocks, kinds, window, keys, may_round;
    float sink, gain, softness, damping;
    const int64_t *seen, *slots, *kind;
    Weights w;
} Net;

/* One thread's memory. Block b keeps its input and its hidden units side by side in `stream`.
 * `table` has a row of length `row` for each key, that is, each lattice offset and outcome. The row
 * holds the attention weight times the values, and then the attention weight of each head.
 * `rounded` is NULL, or holds each block's four `Mixer` matrices as 16-bit integers.
 * A name that begins with d is the gradient of the loss with respect to the array of that name. */
typedef struct {
    int row;
    float *table, *dtable, *rows, *onehot, *sums, *moved, *stream, *gates, *dstream, *dgates;
    float *biases, *scratch, *pairs;
    Rounded *rounded;
    float p[4][LANES], root[4][LANES];
    void *memory;
} Work;

/* The matrices of a block: gate and value stacked (IN), the output (OUT), and their transposes. */
typedef enum { IN, OUT, IN_BACK, OUT_BACK, MIXERS } Mixer;

typedef struct {
    int rows, inner, down, across;
    const float *at;
} Matrix;

INLINE Matrix mixer(const Net *net, int block, Mixer which) {
    int d = net->width, is_out = which == OUT || which == OUT_BACK, tall = is_out ? d : 2 * d;
    const float *at = net->w.mixers + (size_t)(3 * block + 2 * is_out) * d * d;
    return which < IN_BACK ? (Matrix){tall, d, d, 1, at} : (Matrix){d, tall, 1, d, at};
}

INLINE void round_mixer(const Net *net, Work *work, int block, Mixer which) {
    Matrix a = mixer(net, block, which);
    Rounded *to = work->rounded + MIXERS * block + which;
    to->pairs = (int32_t *)work->pairs + (size_t)(MIXERS * block + which) * net->width * net->width;
    round_matrix(a.rows, a.inner, a.at, a.down, a.across, to);
}

/* c = A b + (bias, or else start), where A is one of a block's matrices. */
INLINE void mix(const Net *net, Work *work, int block, Mixer which, const float *b,
                const float *bias, const float *start, float *c) {
    Matrix a = mixer(net, block, which);
    if (!work->rounded) apply(a.rows, a.inner, a.at, a.down, a.across, b, bias, start, c);
    else apply_rounded(a.rows, a.inner, work->rounded + MIXERS * block + which, b, bias, start, c,
                       work->scratch);
}

/* c += a b^T: the gradient of a matrix, from the gradient a of its outputs and from its inputs b. */
INLINE void learn(Work *work, int rows, int columns, const float *a, const float *b, float *c) {
    if (work->rounded) correlate_rounded(rows, columns, a, b, c, work->scratch);
    else correlate(rows, columns, a, b, c);
}

static void prepare(const Net *net, Work *work, int backwards) {
    int d = net->width, per_head = d / net->heads, row = work->row = (d + net->heads + 7) / 8 * 8;
    size_t span = d * LANES, table = (size_t)net->keys * row, seen = 4 * (size_t)net->window;
    size_t matrices = net->may_round && CAN_ROUND ? MIXERS * net->blocks : 0;
    size_t sizes[] = {table, backwards * table, seen * row, seen * LANES, row * LANES, row * LANES,
                      2 * span * net->blocks, 2 * span * net->blocks, 2 * span, 2 * span,
                      2 * d, span, matrices * d * d};
    float **fields[] = {&work->table, &work->dtable, &work->rows, &work->onehot, &work->sums,
                        &work->moved, &work->stream, &work->gates, &work->dstream, &work->dgates,
                        &work->biases, &work->scratch, &work->pairs};
    size_t total = 16 + matrices * sizeof(Rounded) / sizeof(float);
    EACH(i, 13) total += sizes[i];
    if (!(work->memory = calloc(total, sizeof(float)))) abort();
    float *next = (float *)(((uintptr_t)work->memory + 63) & ~(uintptr_t)63);
    EACH(i, 13) *fields[i] = next, next += sizes[i];
    work->rounded = matrices ? (Rounded *)next : NULL;
    if (matrices) EACH(b, net->blocks) {
        round_mixer(net, work, b, IN);
        if (backwards) round_mixer(net, work, b, IN_BACK);
        if (b + 1 < net->blocks) round_mixer(net, work, b, OUT);
        if (b + 1 < net->blocks && backwards) round_mixer(net, work, b, OUT_BACK);
    }
    EACH(key, net->keys) EACH(h, net->heads) {
        float weight = work->table[key * row + d + h] = expf(net->w.scores[key * net->heads + h]);
        for (int c = h * per_head; c < (h + 1) * per_head; c++)
            work->table[key * row + c] = net->gain * weight * net->w.values[key * d + c];
    }
}

/* Backpropagates the gradient of the table to the scores and the values. */
static void unfold(const Net *net, const Work *work, const Weights *grad) {
    int d = net->width, per_head = d / net->heads;
    EACH(key, net->keys) EACH(h, net->heads) {
        const float *row = work->table + key * work->row, *drow = work->dtable + key * work->row;
        float dscore = drow[d + h] * row[d + h];
        for (int c = h * per_head; c < (h + 1) * per_head; c++) {
            grad->values[key * d + c] = net->gain * row[d + h] * drow[c];
            dscore += drow[c] * row[c];
        }
        grad->scores[key * net->heads + h] = dscore;
    }
}

INLINE float opening(float gate) { /* hardswish(gate) = gate * opening(gate) */
    float x = gate * (1.0f / 6) + 0.5f;
    x = x < 0 ? 0 : x;
    return x > 1 ? 1 : x;
}

/* For each sample, factor = 1 / (1 + damping * mean(x^2)), where x is a block's input. It
 * multiplies the block's hidden units. */
INLINE void damp(const Net *net, const float *x, float *factor) {
    vec sum[2][3] = {0};
    EACH(c, net->width / 2) EACH(j, 2) EACH(v, 3) sum[j][v] += AT(x, 2 * c + j)[v] * AT(x, 2 * c + j)[v];
    EACH(v, 3) AT(factor, 0)[v] = 1 / (1 + net->damping / net->width * (sum[0][v] + sum[1][v]));
}

INLINE size_t site_offset(const Net *net, int layer, int token) {
    return ((size_t)layer * net->kinds + net->kind[token]) * net->width;
}

/* Adds up the table's rows over a token's window, into work->sums, for `count` samples. Returns the
 * number of rows that it reads, which is four for each spin in the window. */
static int attend(const Net *net, Work *work, const uint8_t *samples, int count, int token) {
    int used = 0, row = work->row;
    const int64_t *seen = net->seen + token * net->window, *slots = net->slots + token * net->window;
    for (; used < net->window && seen[used] < net->size; used++) {
        memcpy(work->rows + 4 * used * row, work->table + 4 * slots[used] * row,
               4 * row * sizeof(float));
        float *onehot = work->onehot + 4 * used * LANES;
        memset(onehot, 0, 4 * LANES * sizeof(float));
        EACH(l, count) onehot[(samples[l * net->size + seen[used]] & 3) * LANES + l] = 1;
    }
    apply(row, 4 * used, work->rows, 1, row, work->onehot, NULL, NULL, work->sums);
    return 4 * used;
}

/* Maps the last block to four outputs u, and these to the probabilities work->p, which are
 * proportional to (u + sqrt(u^2 + softness))^2. */
INLINE void read_out(const Net *net, Work *work, const float *x, int token) {
    vec sum[4][3];
    float u[4][LANES], softness = net->softness;
    EACH(i, 4) EACH(v, 3) sum[i][v] = net->w.bias[4 * net->kind[token] + i] - (vec){0};
    accumulate(4, 3, 2 * net->width, net->w.readout, 2 * net->width, 1, x, sum);
    EACH(i, 4) EACH(v, 3) AT(u[i], 0)[v] = sum[i][v];
    EACH(i, 4) EACH(l, LANES) {
        work->root[i][l] = sqrtf(u[i][l] * u[i][l] + softness);
        float far = work->root[i][l] + fabsf(u[i][l]), near = softness / far;
        float amplitude = u[i][l] < 0 ? near : far;
        work->p[i][l] = amplitude * amplitude;
    }
    EACH(l, LANES) {
        float scale = 1 / (work->p[0][l] + work->p[1][l] + work->p[2][l] + work->p[3][l]);
        EACH(i, 4) work->p[i][l] *= scale;
    }
}

/* Computes work->p from the attention sums. With `keep`, each block's activations are stored for the
 * backward pass. Otherwise all blocks reuse the same memory. */
static void feed_forward(const Net *net, Work *work, const float *sums, int token, int keep) {
    int d = net->width, per_head = d / net->heads, span = d * LANES;
    float *restrict x = work->stream, *restrict gates = work->gates, factor[LANES];
    const float *embedding = net->w.site + site_offset(net, 0, token);
    EACH(h, net->heads) EACH(v, 3) {
        vec scale = 1 / (net->sink + AT(sums, d + h)[v]);
        for (int c = h * per_head; c < (h + 1) * per_head; c++)
            AT(x, c)[v] = AT(sums, c)[v] * scale + embedding[c];
    }
    EACH(b, net->blocks) {
        EACH(part, 2) memcpy(work->biases + part * d,
                             net->w.site + site_offset(net, 1 + 2 * b + part, token), d * sizeof(float));
        mix(net, work, b, IN, x, work->biases, NULL, gates);
        damp(net, x, factor);
        EACH(c, d) EACH(l, LANES) {
            int i = c * LANES + l;
            x[span + i] = gates[i] * opening(gates[i]) * gates[span + i] * factor[l];
        }
        if (b + 1 == net->blocks) break;
        int ahead = keep ? 2 * span : 0;
        mix(net, work, b, OUT, x + span, NULL, x, x + ahead);
        x += ahead, gates += ahead;
    }
    read_out(net, work, x, token);
}

static void forward_tile(const Net *net, Work *work, const uint8_t *samples, int count, int token,
                         float *out, int64_t stride) {
    attend(net, work, samples, count, token);
    feed_forward(net, work, work->sums, token, 0);
    EACH(i, 4) memcpy(out + i * stride, work->p[i], count * sizeof(float));
}

/* The loss to differentiate. Either `dp[token - first][outcome][sample]` is its gradient with respect
 * to the conditionals, or it is `LatticeTransformer.clipped_loss`, with `targets` and `limits` as
 * [sample][token][outcome]. In the second case, thread t adds its part of the loss to values[t]. */
typedef struct {
    const float *dp, *targets, *limits;
    float *values;
} Loss;

/* du = u / q, for the conditionals q in work->p and their clipped residuals u of (D39).
 * Backpropagating it gives the gradient (D40). `at` is the index of the tile's first target. */
INLINE void clipped_loss(const Net *net, const Work *work, const Loss *loss, int64_t at, int count,
                         float *du) {
    float squares = 0;
    EACH(l, count) EACH(i, 4) {
        int64_t k = at + 4 * (int64_t)l * net->size + i;
        float gap = work->p[i][l] - loss->targets[k], limit = loss->limits[k];
        gap = gap > limit ? limit : gap < -limit ? -limit : gap;
        du[i * LANES + l] = gap / work->p[i][l], squares += gap * gap;
    }
    loss->values[omp_get_thread_num()] += squares / 2;
}

/* Repeats the forward pass, which is cheaper than keeping all activations in memory. */
static void backward_tile(const Net *net, Work *work, const uint8_t *samples, int count, int token,
                          const Loss *loss, int64_t at, int64_t stride, const Weights *grad) {
    int d = net->width, per_head = d / net->heads, span = d * LANES, row = work->row;
    int keys = attend(net, work, samples, count, token);
    feed_forward(net, work, work->sums, token, 1);
    float *restrict dx = work->dstream, *restrict dgates = work->dgates, du[4 * LANES] = {0};
    if (loss->targets) clipped_loss(net, work, loss, at, count, du);
    else EACH(i, 4) memcpy(du + i * LANES, loss->dp + at + i * stride, count * sizeof(float));
    EACH(l, LANES) {
        float mean = 0;
        EACH(i, 4) mean += work->p[i][l] * du[i * LANES + l];
        EACH(i, 4) du[i * LANES + l] = (du[i * LANES + l] - mean) * 2 * work->p[i][l] / work->root[i][l];
    }
    add_lanes(4, du, grad->bias + 4 * net->kind[token]);
    correlate(4, 2 * d, du, work->stream + 2 * (net->blocks - 1) * span, grad->readout);
    apply(2 * d, 4, net->w.readout, 1, 2 * d, du, NULL, NULL, dx);
    for (int b = net->blocks - 1; b >= 0; b--) {
        const float *x = work->stream + 2 * b * span, *restrict gates = work->gates + 2 * b * span;
        size_t at = 3 * (size_t)b * d * d;
        if (b + 1 < net->blocks) {
            learn(work, d, d, dx, x + span, grad->mixers + at + 2 * d * d);
            mix(net, work, b, OUT_BACK, dx, NULL, NULL, dx + span);
        }
        float factor[LANES], overlap[LANES] = {0};
        damp(net, x, factor);
        EACH(c, d) EACH(l, LANES) {
            int i = c * LANES + l;
            float gate = gates[i], open = opening(gate), bend = fabsf(gate) < 3 ? gate : 0;
            float dhidden = dx[span + i] * factor[l];
            dgates[i] = dhidden * gates[span + i] * (open + bend * (1.0f / 6));
            dgates[span + i] = dhidden * gate * open;
            overlap[l] += dhidden * x[span + i];
        }
        EACH(c, d) EACH(v, 3) AT(dx, c)[v] -= 2 * net->damping / d * AT(overlap, 0)[v] * AT(x, c)[v];
        EACH(i, 2) add_lanes(d, dgates + i * span, grad->site + site_offset(net, 1 + 2 * b + i, token));
        learn(work, 2 * d, d, dgates, x, grad->mixers + at);
        mix(net, work, b, IN_BACK, dgates, NULL, dx, dx);
    }
    add_lanes(d, dx, grad->site + site_offset(net, 0, token));
    float *dsums = work->moved; /* Its padding stays zero. */
    EACH(h, net->heads) EACH(v, 3) {
        vec scale = 1 / (net->sink + AT(work->sums, d + h)[v]), overlap = {0};
        for (int c = h * per_head; c < (h + 1) * per_head; c++) {
            AT(dsums, c)[v] = AT(dx, c)[v] * scale;
            overlap += AT(dsums, c)[v] * AT(work->sums, c)[v];
        }
        AT(dsums, d + h)[v] = -overlap * scale;
    }
    memset(work->rows, 0, keys * row * sizeof(float));
    correlate(keys, row, work->onehot, dsums, work->rows);
    EACH(w, keys / 4) {
        float *restrict to = work->dtable + 4 * net->slots[token * net->window + w] * row;
        EACH(i, 4 * row) to[i] += work->rows[4 * w * row + i];
    }
}

/* A variant changes a few outcomes in the token's window. So only a few terms of the attention sums
 * are replaced, before the feed-forward blocks are evaluated again. */
static void variants_tile(const Net *net, Work *work, const uint8_t *samples, int count, int token,
                          int64_t first, int64_t last, const int64_t *changes, int most,
                          float *out, int64_t stride) {
    int row = work->row, own[LANES] = {0};
    attend(net, work, samples, count, token);
    EACH(l, count) own[l] = samples[l * net->size + token];
    for (int64_t variant = first; variant < last; variant++) {
        const float *sums = work->sums;
        EACH(k, most) {
            int w = changes[2 * (variant * most + k)], shift = changes[2 * (variant * most + k) + 1];
            if (!shift) break;
            float delta[4 * LANES];
            EACH(x, 4) EACH(v, 3) AT(delta, x)[v] =
                AT(work->onehot, 4 * w + (x ^ shift))[v] - AT(work->onehot, 4 * w + x)[v];
            apply(row, 4, work->rows + 4 * w * row, 1, row, delta, NULL, sums, work->moved);
            sums = work->moved;
        }
        feed_forward(net, work, sums, token, 0);
        float aligned[4][LANES];
        EACH(l, LANES) {
            float p[4] = {work->p[0][l], work->p[1][l], work->p[2][l], work->p[3][l]}, swapped[4];
            EACH(x, 4) swapped[x] = own[l] & 1 ? p[x ^ 1] : p[x];
            EACH(x, 4) aligned[x][l] = own[l] & 2 ? swapped[x ^ 2] : swapped[x];
        }
        EACH(x, 4) memcpy(out + (4 * variant + x) * stride, aligned[x], count * sizeof(float));
    }
}

#define TILES(batch) (((batch) + LANES - 1) / LANES)
#define COUNT(batch, at) ((batch) - (at) < LANES ? (int)((batch) - (at)) : LANES)

/* Writes the conditionals to out[token - first][outcome][sample]. */
void oqs_forward(const Net *net, const uint8_t *samples, int64_t batch, int threads, int first,
                 int tokens, float *out) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 0);
#pragma omp for schedule(static)
        for (int64_t item = 0; item < TILES(batch) * tokens; item++) {
            int64_t at = item / tokens * LANES, k = item % tokens;
            forward_tile(net, &work, samples + at * net->size, COUNT(batch, at), first + k,
                         out + 4 * k * batch + at, batch);
        }
        free(work.memory);
    }
}

/* Thread t fills grads[t]. The tiles are divided statically, so their sum is reproducible. */
void oqs_backward(const Net *net, const uint8_t *samples, int64_t batch, int threads, int first,
                  int tokens, const Loss *loss, const Weights *grads) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 1);
#pragma omp for schedule(static)
        for (int64_t item = 0; item < TILES(batch) * tokens; item++) {
            int64_t at = item / tokens * LANES, k = item % tokens;
            int64_t place = loss->targets ? 4 * (at * net->size + k) : 4 * k * batch + at;
            backward_tile(net, &work, samples + at * net->size, COUNT(batch, at), first + k, loss,
                          place, batch, grads + omp_get_thread_num());
        }
        unfold(net, &work, grads + omp_get_thread_num());
        free(work.memory);
    }
}

/* Writes to out[variant][shift][sample] the probability of the token's drawn outcome XOR shift.
 * The variants of token k are those from starts[k] up to starts[k + 1]. */
void oqs_variants(const Net *net, const uint8_t *samples, int64_t batch, int threads,
                  const int64_t *starts, const int64_t *changes, int most, float *out) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 0);
#pragma omp for schedule(dynamic, 2)
        for (int64_t item = 0; item < TILES(batch) * net->size; item++) {
            int64_t at = item % TILES(batch) * LANES, token = net->size - 1 - item / TILES(batch);
            variants_tile(net, &work, samples + at * net->size, COUNT(batch, at), token,
                          starts[token], starts[token + 1], changes, most, out + at, batch);
        }
        free(work.memory);
    }
}

/* An empty module, so that Python finds the file. bridge.py calls into it through ctypes. */
#define JOIN(a, b) a##b
#define ENTRY(name) JOIN(PyInit_, name)
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "kernel"};
PyMODINIT_FUNC ENTRY(MODULE)(void) { return PyModule_Create(&module); }
