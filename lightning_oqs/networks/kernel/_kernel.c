/* The one-layer lattice transformer on the CPU. It computes the conditionals, their gradient, and
 * the variants: the conditionals after some earlier outcomes have changed, which are the factors in
 * Eq. (D4) of docs/derivation.md, both in full and to first order. networks/lattice.py has the same
 * network in torch, and the tests compare the two.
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

/* If `pooled`, the last four keys are those of the pooled input. `context` is NULL, or holds what the
 * members of a family add to the embedding, as [token][channel][member]. Each member then serves
 * `repeats` samples in a row. `dcontext` takes its gradient, and needs `repeats` to be 1. */
typedef struct {
    int size, width, heads, blocks, kinds, window, keys, pooled, may_round, members, repeats;
    float sink, gain, softness, damping;
    const float *context;
    float *dcontext;
    const int64_t *seen, *slots, *kind;
    Weights w;
} Net;

/* Up to LANES samples. The outcome of a spin in lane l is outcomes[spin * batch + l]. The first of
 * them is sample number `at` of the batch. */
typedef struct {
    const uint8_t *outcomes;
    int64_t batch, at;
    int count;
} Tile;

/* One thread's memory. Block b keeps its input and its hidden units side by side in `stream`.
 * `table` has a row of length `row` for each key, that is, each lattice offset and outcome. The row
 * holds the attention weight times the values, and then the attention weight of each head.
 * `rounded` is NULL, or holds each block's four `Mixer` matrices as 16-bit integers.
 * `counts` holds how often each outcome occurs among the first `counted` spins of `counted_tile`.
 * A name that begins with d is the gradient of the loss with respect to the array of that name. */
typedef struct {
    int row, counted;
    const uint8_t *counted_tile;
    const float *input; /* The attention sums of the last `feed_forward`. */
    float *table, *dtable, *rows, *onehot, *sums, *moved, *stream, *gates, *dstream, *dgates;
    float *biases, *scratch, *pairs, *jacobian, *context;
    Rounded *rounded;
    float p[4][LANES], root[4][LANES], counts[4 * LANES];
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
    size_t span = d * LANES, table = (size_t)net->keys * row, seen = 4 * (size_t)net->window + 4;
    size_t matrices = net->may_round && CAN_ROUND ? MIXERS * net->blocks : 0;
    size_t sizes[] = {table, backwards * table, seen * row, seen * LANES, row * LANES, row * LANES,
                      2 * span * net->blocks, 2 * span * net->blocks, 2 * span, 2 * span,
                      2 * d, span, matrices * d * d, 3 * row * LANES, span};
    float **fields[] = {&work->table, &work->dtable, &work->rows, &work->onehot, &work->sums,
                        &work->moved, &work->stream, &work->gates, &work->dstream, &work->dgates,
                        &work->biases, &work->scratch, &work->pairs, &work->jacobian,
                        &work->context};
    size_t total = 16 + matrices * sizeof(Rounded) / sizeof(float);
    EACH(i, 15) total += sizes[i];
    if (!(work->memory = calloc(total, sizeof(float)))) abort();
    float *next = (float *)(((uintptr_t)work->memory + 63) & ~(uintptr_t)63);
    EACH(i, 15) *fields[i] = next, next += sizes[i];
    work->counted_tile = NULL;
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

/* onehot[x][lane] = 1 where the spin has the outcome x. The lanes without a sample get 0. */
INLINE void encode(Tile tile, int64_t spin, float *restrict onehot) {
    uint8_t bytes[LANES];
    float outcomes[LANES];
    const uint8_t *from = tile.outcomes + spin * tile.batch;
    if (tile.count == LANES) memcpy(bytes, from, LANES);
    else memset(bytes, 4, LANES), memcpy(bytes, from, tile.count);
    EACH(l, LANES) outcomes[l] = bytes[l];
    EACH(x, 4) EACH(l, LANES) onehot[x * LANES + l] = outcomes[l] == x ? 1.0f : 0.0f;
}

/* Brings work->counts up to the spins before `token`. The tokens of a tile come in rising order. */
static void count_outcomes(Work *work, Tile tile, int token) {
    if (work->counted_tile != tile.outcomes || work->counted > token) {
        memset(work->counts, 0, sizeof work->counts);
        work->counted_tile = tile.outcomes, work->counted = 0;
    }
    for (; work->counted < token; work->counted++) {
        float onehot[4 * LANES];
        encode(tile, work->counted, onehot);
        EACH(i, 4 * LANES) work->counts[i] += onehot[i];
    }
}

/* The first key of a token's input w. The pooled input follows the spins in its window. */
INLINE size_t first_key(const Net *net, int token, int w) {
    int64_t at = (int64_t)token * net->window + w;
    return w < net->window && net->seen[at] < net->size ? 4 * net->slots[at] : net->keys - 4;
}

/* Copies a token's part of net->context to work->context. */
static void load_context(const Net *net, Work *work, Tile tile, int token) {
    int64_t member[LANES];
    EACH(l, LANES) member[l] = (tile.at + (l < tile.count ? l : 0)) / net->repeats;
    int is_in_order = net->repeats == 1 && tile.count == LANES, is_one = net->members == 1;
    EACH(c, net->width) {
        const float *restrict from = net->context + ((int64_t)token * net->width + c) * net->members;
        if (is_in_order) EACH(v, 3) AT(work->context, c)[v] = AT(from + tile.at, 0)[v];
        else if (is_one) EACH(v, 3) AT(work->context, c)[v] = from[0] - (vec){0};
        else EACH(l, LANES) work->context[c * LANES + l] = from[member[l]];
    }
}

/* Adds up the table's rows over a token's inputs, into work->sums. Returns the number of rows that
 * it reads, which is four for each input. It also loads the token's context. */
static int attend(const Net *net, Work *work, Tile tile, int token) {
    if (net->context) load_context(net, work, tile, token);
    int inputs = 0, row = work->row;
    const int64_t *seen = net->seen + (int64_t)token * net->window;
    for (; inputs < net->window && seen[inputs] < net->size; inputs++)
        encode(tile, seen[inputs], work->onehot + 4 * inputs * LANES);
    if (net->pooled) {
        count_outcomes(work, tile, token);
        memcpy(work->onehot + 4 * inputs++ * LANES, work->counts, sizeof work->counts);
    }
    EACH(w, inputs) {
        const float *restrict from = work->table + first_key(net, token, w) * row;
        EACH(i, 4 * row) work->rows[4 * w * row + i] = from[i];
    }
    apply(row, 4 * inputs, work->rows, 1, row, work->onehot, NULL, NULL, work->sums);
    return 4 * inputs;
}

/* rows[x] = what the outcome x of an earlier spin adds to a token's attention sums. */
static void rows_of_spin(const Net *net, const Work *work, int token, int64_t spin,
                         float *restrict rows) {
    int length = 4 * work->row;
    const float *pooled = work->table + (size_t)(net->keys - 4) * work->row;
    EACH(i, length) rows[i] = net->pooled ? pooled[i] : 0;
    EACH(w, net->window) if (net->seen[(int64_t)token * net->window + w] == spin) {
        const float *own = work->table + first_key(net, token, w) * work->row;
        EACH(i, length) rows[i] += own[i];
        break;
    }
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
    work->input = sums;
    const float *embedding = net->w.site + site_offset(net, 0, token);
    EACH(h, net->heads) EACH(v, 3) {
        vec scale = 1 / (net->sink + AT(sums, d + h)[v]);
        for (int c = h * per_head; c < (h + 1) * per_head; c++)
            AT(x, c)[v] = AT(sums, c)[v] * scale + embedding[c];
    }
    if (net->context) EACH(i, span) x[i] += work->context[i];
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

static void forward_tile(const Net *net, Work *work, Tile tile, int token, float *out) {
    attend(net, work, tile, token);
    feed_forward(net, work, work->sums, token, 0);
    EACH(i, 4) memcpy(out + i * tile.batch, work->p[i], tile.count * sizeof(float));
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

/* Backpropagates du, the gradient with respect to work->p, to the attention sums. It is overwritten.
 * The gradients of the weights on the way are added to `grad`, unless that is NULL. */
static void backpropagate(const Net *net, Work *work, int token, float *restrict du, float *dsums,
                          const Weights *grad) {
    int d = net->width, per_head = d / net->heads, span = d * LANES;
    float *restrict dx = work->dstream, *restrict dgates = work->dgates;
    EACH(l, LANES) {
        float mean = 0;
        EACH(i, 4) mean += work->p[i][l] * du[i * LANES + l];
        EACH(i, 4) du[i * LANES + l] = (du[i * LANES + l] - mean) * 2 * work->p[i][l] / work->root[i][l];
    }
    if (grad) {
        add_lanes(4, du, grad->bias + 4 * net->kind[token]);
        correlate(4, 2 * d, du, work->stream + 2 * (net->blocks - 1) * span, grad->readout);
    }
    apply(2 * d, 4, net->w.readout, 1, 2 * d, du, NULL, NULL, dx);
    for (int b = net->blocks - 1; b >= 0; b--) {
        const float *x = work->stream + 2 * b * span, *restrict gates = work->gates + 2 * b * span;
        size_t at = 3 * (size_t)b * d * d;
        if (b + 1 < net->blocks) {
            if (grad) learn(work, d, d, dx, x + span, grad->mixers + at + 2 * d * d);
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
        if (grad) {
            EACH(i, 2) add_lanes(d, dgates + i * span, grad->site + site_offset(net, 1 + 2 * b + i, token));
            learn(work, 2 * d, d, dgates, x, grad->mixers + at);
        }
        mix(net, work, b, IN_BACK, dgates, NULL, dx, dx);
    }
    if (grad) add_lanes(d, dx, grad->site + site_offset(net, 0, token));
    EACH(h, net->heads) EACH(v, 3) {
        vec scale = 1 / (net->sink + AT(work->input, d + h)[v]), overlap = {0};
        for (int c = h * per_head; c < (h + 1) * per_head; c++) {
            AT(dsums, c)[v] = AT(dx, c)[v] * scale;
            overlap += AT(dsums, c)[v] * AT(work->input, c)[v];
        }
        AT(dsums, d + h)[v] = -overlap * scale;
    }
}

/* Repeats the forward pass, which is cheaper than keeping all activations in memory. */
static void backward_tile(const Net *net, Work *work, Tile tile, int token, const Loss *loss,
                          int64_t at, const Weights *grad) {
    int row = work->row, keys = attend(net, work, tile, token);
    feed_forward(net, work, work->sums, token, 1);
    float du[4 * LANES] = {0}, *dsums = work->moved; /* The padding of dsums stays zero. */
    if (loss->targets) clipped_loss(net, work, loss, at, tile.count, du);
    else EACH(i, 4) memcpy(du + i * LANES, loss->dp + at + i * tile.batch, tile.count * sizeof(float));
    backpropagate(net, work, token, du, dsums, grad);
    if (net->dcontext) EACH(c, net->width) {
        float *to = net->dcontext + ((int64_t)token * net->width + c) * tile.batch + tile.at;
        memcpy(to, work->dstream + c * LANES, tile.count * sizeof(float));
    }
    memset(work->rows, 0, keys * row * sizeof(float));
    correlate(keys, row, work->onehot, dsums, work->rows);
    EACH(w, keys / 4) {
        float *restrict to = work->dtable + first_key(net, token, w) * row;
        EACH(i, 4 * row) to[i] += work->rows[4 * w * row + i];
    }
}

/* to[s] = from[a XOR s], where `onehot` encodes the outcome a of each lane. */
INLINE void by_shift(const float *onehot, const float *from, float *to) {
    EACH(s, 4) EACH(v, 3) {
        vec sum = {0};
        EACH(x, 4) sum += AT(onehot, x)[v] * AT(from, x ^ s)[v];
        AT(to, s)[v] = sum;
    }
}

INLINE void store(Tile tile, const float *from, float *to) {
    if (tile.count == LANES) EACH(v, 3) AT(to, 0)[v] = AT(from, 0)[v];
    else memcpy(to, from, tile.count * sizeof(float));
}

/* to = from, plus what it adds to a token's attention sums if a spin's one-hot vector changes by
 * `delta`. */
INLINE void move_sums(const Net *net, Work *work, int token, int64_t spin, const float *delta,
                      const float *from, float *to) {
    rows_of_spin(net, work, token, spin, work->rows);
    apply(work->row, 4, work->rows, 1, work->row, delta, NULL, from, to);
}

/* The change of a spin's one-hot vector if its outcome is XORed with `shift`. */
INLINE void encode_shift(Tile tile, int64_t spin, int64_t shift, float *delta) {
    float onehot[4 * LANES];
    encode(tile, spin, onehot);
    EACH(x, 4) EACH(v, 3) AT(delta, x)[v] = AT(onehot, x ^ shift)[v] - AT(onehot, x)[v];
}

/* A variant changes a few earlier outcomes. So only a few terms of the attention sums are replaced,
 * before the feed-forward blocks are evaluated again. */
static void variants_tile(const Net *net, Work *work, Tile tile, int token, int64_t first,
                          int64_t last, const int64_t *changes, int most, float *out) {
    float own[4 * LANES], delta[4 * LANES], aligned[4 * LANES];
    attend(net, work, tile, token);
    encode(tile, token, own);
    for (int64_t variant = first; variant < last; variant++) {
        const float *sums = work->sums;
        EACH(k, most) {
            int64_t spin = changes[2 * (variant * most + k)], shift = changes[2 * (variant * most + k) + 1];
            if (!shift) break;
            encode_shift(tile, spin, shift, delta);
            move_sums(net, work, token, spin, delta, sums, work->moved);
            sums = work->moved;
        }
        feed_forward(net, work, sums, token, 0);
        by_shift(own, work->p[0], aligned);
        EACH(s, 4) store(tile, aligned + s * LANES, out + (4 * variant + s) * tile.batch);
    }
}

/* The Jacobian of a conditional with respect to the attention sums, after `feed_forward` has kept
 * its activations. Row s is for the outcome in `onehot` XOR s. The fourth row is not needed, since
 * the four probabilities add up to 1. */
static void differentiate(const Net *net, Work *work, int token, const float *onehot) {
    EACH(s, 3) {
        float du[4 * LANES];
        EACH(x, 4) EACH(v, 3) AT(du, x)[v] = AT(onehot, x ^ s)[v];
        backpropagate(net, work, token, du, work->jacobian + s * work->row * LANES, NULL);
    }
}

/* slopes[s][i][x] = the derivative of the conditional's entry s by the entry x of the one-hot vector
 * of spins[i]. There are two spins, because `apply` takes eight rows. */
static void slopes_of(const Net *net, Work *work, int token, const int64_t spins[2],
                      float slopes[4][2][4 * LANES]) {
    int row = work->row;
    EACH(i, 2) rows_of_spin(net, work, token, spins[i], work->rows + 4 * i * row);
    EACH(s, 3) apply(8, row, work->rows, row, 1, work->jacobian + s * row * LANES, NULL, NULL, slopes[s][0]);
    EACH(i, 2) EACH(l, 4 * LANES) slopes[3][i][l] = -slopes[0][i][l] - slopes[1][i][l] - slopes[2][i][l];
}

static void responses_tile(const Net *net, Work *work, Tile tile, int token, int64_t first,
                           int64_t last, const int64_t *spins, float *out) {
    float onehot[4 * LANES], shifted[4 * LANES], slopes[4][2][4 * LANES];
    attend(net, work, tile, token);
    feed_forward(net, work, work->sums, token, 1);
    encode(tile, token, onehot);
    differentiate(net, work, token, onehot);
    for (int64_t pair = first; pair < last; pair++) {
        int i = (pair - first) % 2;
        if (!i) slopes_of(net, work, token, (int64_t[]){spins[pair], spins[pair + (pair + 1 < last)]}, slopes);
        encode(tile, spins[pair], onehot);
        EACH(s, 4) {
            by_shift(onehot, slopes[s][i], shifted);
            EACH(c, 3) {
                EACH(v, 3) AT(shifted, c + 1)[v] -= AT(shifted, 0)[v];
                store(tile, shifted + (c + 1) * LANES, out + (12 * pair + 4 * c + s) * tile.batch);
            }
        }
    }
}

/* The conditional and its slopes, where the one-hot vectors of the `hidden` spins before the token
 * are replaced by their `means`. The outcome of the spin before those takes `shifts` shifts. */
static void forecast_tile(const Net *net, Work *work, Tile tile, int token, int hidden, int shifts,
                          const float *means, float *values, float *out) {
    float delta[4 * LANES], outcome_zero[4 * LANES] = {0}, slopes[4][2][4 * LANES];
    int first = token - hidden;
    EACH(l, LANES) outcome_zero[l] = 1;
    attend(net, work, tile, token);
    for (int spin = first; spin < token; spin++) {
        encode(tile, spin, delta);
        EACH(x, 4) EACH(v, 3) AT(delta, x)[v] = means[4 * spin + x] - AT(delta, x)[v];
        move_sums(net, work, token, spin, delta, work->sums, work->sums);
    }
    EACH(shift, shifts) {
        encode_shift(tile, first - 1, shift, delta);
        move_sums(net, work, token, first - 1, delta, work->sums, work->moved);
        feed_forward(net, work, work->moved, token, 1);
        EACH(z, 4) store(tile, work->p[z], values + (4 * shift + z) * tile.batch);
        differentiate(net, work, token, outcome_zero);
        EACH(m, hidden) {
            int i = m % 2;
            if (!i) slopes_of(net, work, token, (int64_t[]){first + m, first + m + (m + 1 < hidden)}, slopes);
            float *to = out + 16 * ((int64_t)m * shifts + shift) * tile.batch;
            EACH(z, 4) EACH(x, 4) store(tile, slopes[z][i] + x * LANES, to + (4 * z + x) * tile.batch);
        }
    }
}

#define TILES(batch) (((batch) + LANES - 1) / LANES)

INLINE Tile tile_at(const uint8_t *outcomes, int64_t batch, int64_t at) {
    return (Tile){outcomes + at, batch, at, batch - at < LANES ? (int)(batch - at) : LANES};
}

/* Each of the following reads outcomes[spin][sample], and treats `tokens` tokens from `first` on.
 * This one writes the conditionals to out[token - first][outcome][sample]. */
void oqs_forward(const Net *net, const uint8_t *outcomes, int64_t batch, int threads, int first,
                 int tokens, float *out) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 0);
#pragma omp for schedule(static)
        for (int64_t item = 0; item < TILES(batch) * tokens; item++) {
            int64_t at = item / tokens * LANES, k = item % tokens;
            forward_tile(net, &work, tile_at(outcomes, batch, at), first + k, out + 4 * k * batch + at);
        }
        free(work.memory);
    }
}

/* Thread t fills grads[t]. The tiles are divided statically, so their sum is reproducible. */
void oqs_backward(const Net *net, const uint8_t *outcomes, int64_t batch, int threads, int first,
                  int tokens, const Loss *loss, const Weights *grads) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 1);
#pragma omp for schedule(static)
        for (int64_t item = 0; item < TILES(batch) * tokens; item++) {
            int64_t at = item / tokens * LANES, k = item % tokens;
            int64_t place = loss->targets ? 4 * (at * net->size + k) : 4 * k * batch + at;
            backward_tile(net, &work, tile_at(outcomes, batch, at), first + k, loss, place,
                          grads + omp_get_thread_num());
        }
        unfold(net, &work, grads + omp_get_thread_num());
        free(work.memory);
    }
}

/* Writes to out[variant][shift][sample] the probability of the token's drawn outcome XOR shift.
 * The variants of token first + k are those from starts[k] up to starts[k + 1]. */
void oqs_variants(const Net *net, const uint8_t *outcomes, int64_t batch, int threads, int first,
                  int tokens, const int64_t *starts, const int64_t *changes, int most, float *out) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 0);
#pragma omp for schedule(dynamic)
        for (int64_t item = 0; item < TILES(batch) * tokens; item++) {
            int64_t at = item / tokens * LANES, k = item % tokens;
            if (starts[k] < starts[k + 1])
                variants_tile(net, &work, tile_at(outcomes, batch, at), first + k, starts[k],
                              starts[k + 1], changes, most, out + at);
        }
        free(work.memory);
    }
}

/* Writes to out[pair][c - 1][shift][sample] the first-order change of that probability, if the
 * outcome of spins[pair] is XORed with c. `starts` divides the pairs among the tokens. */
void oqs_responses(const Net *net, const uint8_t *outcomes, int64_t batch, int threads, int first,
                   int tokens, const int64_t *starts, const int64_t *spins, float *out) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 1);
#pragma omp for schedule(dynamic)
        for (int64_t item = 0; item < TILES(batch) * tokens; item++) {
            int64_t at = item / tokens * LANES, k = item % tokens;
            if (starts[k] < starts[k + 1])
                responses_tile(net, &work, tile_at(outcomes, batch, at), first + k, starts[k],
                               starts[k + 1], spins, out + at);
        }
        free(work.memory);
    }
}

/* Writes to values[k][shift][outcome][sample] and slopes[k][spin][shift][outcome][x][sample], for
 * the token tokens[k]. See `forecast_tile`. */
void oqs_forecasts(const Net *net, const uint8_t *outcomes, int64_t batch, int threads, int count,
                   const int64_t *tokens, int hidden, int shifts, const float *means, float *values,
                   float *slopes) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 1);
#pragma omp for schedule(static)
        for (int64_t item = 0; item < TILES(batch) * count; item++) {
            int64_t at = item / count * LANES, k = item % count;
            forecast_tile(net, &work, tile_at(outcomes, batch, at), tokens[k], hidden, shifts, means,
                          values + 4 * k * shifts * batch + at,
                          slopes + 16 * k * hidden * shifts * batch + at);
        }
        free(work.memory);
    }
}

/* An empty module, so that Python finds the file. bridge.py calls into it through ctypes. */
#define JOIN(a, b) a##b
#define ENTRY(name) JOIN(PyInit_, name)
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "kernel"};
PyMODINIT_FUNC ENTRY(MODULE)(void) { return PyModule_Create(&module); }
