/* The one-layer lattice transformer on the CPU. It computes the conditionals, their gradient, and
 * the variants: the conditionals after some earlier outcomes have changed, which are the factors in
 * Eq. (D4) of docs/derivation.md, both in full and to first order. networks/lattice.py has the same
 * network in torch, and the tests compare the two.
 *
 * Arrays have room for the outcomes of the largest site. The entries that a smaller site lacks are
 * neither read nor written.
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

/* Site k has counts[k] outcomes, and `outcomes` is the largest count. shifted[k][a][s] is its outcome
 * a after the shift s. If `pooled`, the last `outcomes` keys are those of the pooled input. `context`
 * is NULL, or holds what the members of a family add to the embedding, as [token][channel][member].
 * Each member then serves `repeats` samples in a row. `dcontext` takes its gradient, and needs
 * `repeats` to be 1. */
typedef struct {
    int size, width, heads, blocks, kinds, window, keys, pooled, may_round, outcomes, members, repeats;
    float sink, gain, softness, damping;
    const float *context;
    float *dcontext;
    const int64_t *counts, *shifted, *seen, *slots, *kind;
    Weights w;
} Net;

/* _qubits.c compiles this file again with four outcomes at every site, so that the loops over them
 * are unrolled. That is 4% to 20% faster. */
#ifdef QUBITS
#define EXPORTED(name) name##_qubits
INLINE int most_outcomes(const Net *net) { return 4; }
INLINE int count_at(const Net *net, int64_t site) { return 4; }
INLINE int shifted_by(const Net *net, int64_t site, int x, int shift) { return x ^ shift; }
#else
#define EXPORTED(name) name
INLINE int most_outcomes(const Net *net) { return net->outcomes; }
INLINE int count_at(const Net *net, int64_t site) { return net->counts[site]; }
INLINE int shifted_by(const Net *net, int64_t site, int x, int shift) {
    return net->shifted[(site * net->outcomes + x) * net->outcomes + shift];
}
#endif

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
 * `tally` holds how often each outcome occurs among the first `counted` spins of `counted_tile`.
 * A name that begins with d is the gradient of the loss with respect to the array of that name. */
typedef struct {
    int row, counted;
    const uint8_t *counted_tile;
    const float *input; /* The attention sums of the last `feed_forward`. */
    float *table, *dtable, *rows, *onehot, *sums, *moved, *stream, *gates, *dstream, *dgates;
    float *biases, *scratch, *pairs, *jacobian, *context;
    float *p, *root, *du, *tally, *own, *delta, *aligned; /* Each is [outcome][lane]. */
    float *slopes;
    Rounded *rounded;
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
    int d = net->width, per_head = d / net->heads, row = work->row = MULTIPLE(d + net->heads, 8);
    size_t q = most_outcomes(net), span = d * LANES, table = (size_t)net->keys * row, each = q * LANES;
    size_t seen = q * (net->window + 1) + 8, two = MULTIPLE(2 * q, 8);
    size_t matrices = net->may_round && CAN_ROUND ? MIXERS * net->blocks : 0;
    size_t sizes[] = {table, backwards * table, seen * row, seen * LANES, row * LANES,
                      row * LANES, 2 * span * net->blocks, 2 * span * net->blocks, 2 * span, 2 * span,
                      2 * d, span, matrices * d * d, backwards * (q - 1) * row * LANES, span,
                      each, each, each, each, each, each, each, backwards * two * each};
    float **fields[] = {&work->table, &work->dtable, &work->rows, &work->onehot, &work->sums,
                        &work->moved, &work->stream, &work->gates, &work->dstream, &work->dgates,
                        &work->biases, &work->scratch, &work->pairs, &work->jacobian, &work->context,
                        &work->p, &work->root, &work->du, &work->tally, &work->own, &work->delta,
                        &work->aligned, &work->slopes};
    int arrays = sizeof sizes / sizeof *sizes;
    size_t total = 16 + matrices * sizeof(Rounded) / sizeof(float);
    EACH(i, arrays) total += sizes[i] = MULTIPLE(sizes[i], 16);
    if (!(work->memory = calloc(total, sizeof(float)))) abort();
    float *next = (float *)(((uintptr_t)work->memory + 63) & ~(uintptr_t)63);
    EACH(i, arrays) *fields[i] = next, next += sizes[i];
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
INLINE void encode(const Net *net, Tile tile, int64_t spin, float *restrict onehot) {
    uint8_t bytes[LANES];
    float outcomes[LANES];
    const uint8_t *from = tile.outcomes + spin * tile.batch;
    int count = count_at(net, spin);
    if (tile.count == LANES) memcpy(bytes, from, LANES);
    else memset(bytes, UINT8_MAX, LANES), memcpy(bytes, from, tile.count);
    EACH(l, LANES) outcomes[l] = bytes[l];
    EACH(x, count) EACH(v, 3) AT(onehot, x)[v] = ONE_WHERE(AT(outcomes, 0)[v] == (float)x);
}

/* Brings work->tally up to the spins before `token`. The tokens of a tile come in rising order. */
static void count_outcomes(const Net *net, Work *work, Tile tile, int token) {
    if (work->counted_tile != tile.outcomes || work->counted > token) {
        memset(work->tally, 0, most_outcomes(net) * LANES * sizeof(float));
        work->counted_tile = tile.outcomes, work->counted = 0;
    }
    for (; work->counted < token; work->counted++) {
        encode(net, tile, work->counted, work->delta);
        EACH(x, count_at(net, work->counted)) EACH(v, 3) AT(work->tally, x)[v] += AT(work->delta, x)[v];
    }
}

/* The keys of a token's input w. The pooled input follows the spins in its window. */
typedef struct {
    size_t first;
    int count;
} Keys;

INLINE Keys keys_of(const Net *net, int token, int w) {
    int64_t at = (int64_t)token * net->window + w;
    if (w < net->window && net->seen[at] < net->size)
        return (Keys){most_outcomes(net) * net->slots[at], count_at(net, net->seen[at])};
    return (Keys){net->keys - most_outcomes(net), most_outcomes(net)};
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
 * it reads, which is one for each outcome of each input. It also loads the token's context. */
static int attend(const Net *net, Work *work, Tile tile, int token) {
    if (net->context) load_context(net, work, tile, token);
    int inputs = 0, rows = 0, row = work->row;
    const int64_t *seen = net->seen + (int64_t)token * net->window;
    for (; inputs < net->window && seen[inputs] < net->size; inputs++) {
        encode(net, tile, seen[inputs], work->onehot + rows * LANES);
        rows += count_at(net, seen[inputs]);
    }
    if (net->pooled) {
        count_outcomes(net, work, tile, token);
        memcpy(work->onehot + rows * LANES, work->tally, most_outcomes(net) * LANES * sizeof(float));
        rows += most_outcomes(net);
    }
    for (int w = 0, done = 0; done < rows; w++) {
        Keys keys = keys_of(net, token, w);
        memcpy(work->rows + done * row, work->table + keys.first * row, keys.count * row * sizeof(float));
        done += keys.count;
    }
    apply(row, rows, work->rows, 1, row, work->onehot, NULL, NULL, work->sums);
    return rows;
}

/* rows[x] = what the outcome x of an earlier spin adds to a token's attention sums. */
static void rows_of_spin(const Net *net, const Work *work, int token, int64_t spin,
                         float *restrict rows) {
    int length = count_at(net, spin) * work->row;
    const float *pooled = work->table + (size_t)(net->keys - most_outcomes(net)) * work->row;
    EACH(i, length) rows[i] = net->pooled ? pooled[i] : 0;
    EACH(w, net->window) if (net->seen[(int64_t)token * net->window + w] == spin) {
        const float *own = work->table + keys_of(net, token, w).first * work->row;
        EACH(i, length) rows[i] += own[i];
        break;
    }
}

/* Maps the last block to an output u for each outcome, and these to the probabilities work->p, which
 * are proportional to (u + sqrt(u^2 + softness))^2. The outputs are computed four at a time, and the
 * last four may overlap those before. */
INLINE void read_out(const Net *net, Work *work, const float *x, int token) {
    int count = count_at(net, token), inner = 2 * net->width;
    float *restrict p = work->p, *restrict root = work->root, softness = net->softness;
    const float *bias = net->w.bias + most_outcomes(net) * net->kind[token];
    for (int done = 0; done < count; done += 4) {
        int first = done + 4 > count ? count - 4 : done;
        vec sum[4][3];
        EACH(i, 4) EACH(v, 3) sum[i][v] = bias[first + i] - (vec){0};
        accumulate(4, 3, inner, net->w.readout + first * inner, inner, 1, x, sum);
        EACH(i, 4) EACH(v, 3) AT(p, first + i)[v] = sum[i][v];
    }
    EACH(i, count * LANES) {
        root[i] = sqrtf(p[i] * p[i] + softness);
        float far = root[i] + fabsf(p[i]), near = softness / far;
        float amplitude = p[i] < 0 ? near : far;
        p[i] = amplitude * amplitude;
    }
    EACH(v, 3) {
        vec total = {0};
        EACH(i, count) total += AT(p, i)[v];
        total = 1 / total;
        EACH(i, count) AT(p, i)[v] *= total;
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

INLINE void store(Tile tile, const float *from, float *to) {
    if (tile.count == LANES) EACH(v, 3) AT(to, 0)[v] = AT(from, 0)[v];
    else memcpy(to, from, tile.count * sizeof(float));
}

static void forward_tile(const Net *net, Work *work, Tile tile, int token, float *out) {
    attend(net, work, tile, token);
    feed_forward(net, work, work->sums, token, 0);
    EACH(i, count_at(net, token)) store(tile, work->p + i * LANES, out + i * tile.batch);
}

/* The loss to differentiate. Either `dp[token - first][outcome][sample]` is its gradient with respect
 * to the conditionals, or it is `LatticeTransformer.clipped_loss`, with `targets` and `limits` as
 * [sample][token][outcome]. In the second case, thread t adds its part of the loss to values[t]. */
typedef struct {
    const float *dp, *targets, *limits;
    float *values;
} Loss;

/* work->du = u / q, for the conditionals q in work->p and their clipped residuals u of (D39).
 * Backpropagating it gives the gradient (D40). `at` is the index of the tile's first target. */
INLINE void clipped_loss(const Net *net, Work *work, const Loss *loss, int64_t at, int token,
                         int count) {
    float squares = 0, *restrict du = work->du, *restrict p = work->p;
    int outcomes = count_at(net, token);
    EACH(l, count) EACH(i, outcomes) {
        int64_t k = at + most_outcomes(net) * (int64_t)l * net->size + i;
        float gap = p[i * LANES + l] - loss->targets[k], limit = loss->limits[k];
        gap = gap > limit ? limit : gap < -limit ? -limit : gap;
        du[i * LANES + l] = gap, squares += gap * gap;
    }
    EACH(i, outcomes) EACH(v, 3) AT(du, i)[v] /= AT(p, i)[v];
    loss->values[omp_get_thread_num()] += squares / 2;
}

/* The gradient of the readout. `correlate` takes four rows at a time, so any others are padded. */
INLINE void learn_readout(const Net *net, int count, const float *du, const float *x, float *grad) {
    int inner = 2 * net->width, rest = count % 4;
    correlate(count - rest, inner, du, x, grad);
    if (!rest) return;
    float last[4 * LANES] = {0};
    memcpy(last + (4 - rest) * LANES, du + (count - rest) * LANES, rest * LANES * sizeof(float));
    correlate(4, inner, last, x, grad + (count - 4) * inner);
}

/* Backpropagates work->du, the gradient with respect to work->p, to the attention sums, and
 * overwrites it. The gradients of the weights on the way are added to `grad`, unless that is NULL. */
static void backpropagate(const Net *net, Work *work, int token, float *dsums, const Weights *grad) {
    int d = net->width, per_head = d / net->heads, span = d * LANES, count = count_at(net, token);
    float *restrict dx = work->dstream, *restrict dgates = work->dgates, *restrict du = work->du;
    EACH(v, 3) {
        vec mean = {0};
        EACH(i, count) mean += AT(work->p, i)[v] * AT(du, i)[v];
        EACH(i, count) AT(du, i)[v] = (AT(du, i)[v] - mean) * 2 * AT(work->p, i)[v] / AT(work->root, i)[v];
    }
    if (grad) {
        add_lanes(count, du, grad->bias + most_outcomes(net) * net->kind[token]);
        learn_readout(net, count, du, work->stream + 2 * (net->blocks - 1) * span, grad->readout);
    }
    apply(2 * d, count, net->w.readout, 1, 2 * d, du, NULL, NULL, dx);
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
    int row = work->row, rows = attend(net, work, tile, token), count = count_at(net, token);
    feed_forward(net, work, work->sums, token, 1);
    float *du = memset(work->du, 0, count * LANES * sizeof(float));
    float *dsums = work->moved; /* Its padding stays zero. */
    if (loss->targets) clipped_loss(net, work, loss, at, token, tile.count);
    else EACH(i, count) memcpy(du + i * LANES, loss->dp + at + i * tile.batch, tile.count * sizeof(float));
    backpropagate(net, work, token, dsums, grad);
    if (net->dcontext) EACH(c, net->width) {
        float *to = net->dcontext + ((int64_t)token * net->width + c) * tile.batch + tile.at;
        memcpy(to, work->dstream + c * LANES, tile.count * sizeof(float));
    }
    memset(work->rows, 0, MULTIPLE(rows, 4) * row * sizeof(float));
    correlate(MULTIPLE(rows, 4), row, work->onehot, dsums, work->rows);
    for (int w = 0, done = 0; done < rows; w++) {
        Keys keys = keys_of(net, token, w);
        float *restrict to = work->dtable + keys.first * row, *restrict from = work->rows + done * row;
        EACH(i, keys.count * row) to[i] += from[i];
        done += keys.count;
    }
}

/* to[s] = from[a after the shift s], where `onehot` encodes the site's outcome a in each lane. */
INLINE void by_shift(const Net *net, int64_t site, const float *onehot, const float *from, float *to) {
    int count = count_at(net, site);
    EACH(s, count) {
        vec sum[3] = {0};
        EACH(x, count) EACH(v, 3) sum[v] += AT(onehot, x)[v] * AT(from, shifted_by(net, site, x, s))[v];
        EACH(v, 3) AT(to, s)[v] = sum[v];
    }
}

/* to = the one-hot vector of a site's outcome after a shift, from that before it. */
INLINE void shift_onehot(const Net *net, int64_t site, int shift, const float *onehot, float *to) {
    EACH(x, count_at(net, site)) EACH(v, 3) AT(to, shifted_by(net, site, x, shift))[v] = AT(onehot, x)[v];
}

/* to = from, plus what it adds to a token's attention sums if a spin's one-hot vector changes by
 * work->delta. */
INLINE void move_sums(const Net *net, Work *work, int token, int64_t spin, const float *from,
                      float *to) {
    rows_of_spin(net, work, token, spin, work->rows);
    apply(work->row, count_at(net, spin), work->rows, 1, work->row, work->delta, NULL, from, to);
}

/* work->delta = the change of a spin's one-hot vector under a shift. */
INLINE void encode_shift(const Net *net, Work *work, Tile tile, int64_t spin, int shift) {
    encode(net, tile, spin, work->onehot);
    shift_onehot(net, spin, shift, work->onehot, work->delta);
    EACH(x, count_at(net, spin)) EACH(v, 3) AT(work->delta, x)[v] -= AT(work->onehot, x)[v];
}

/* A variant changes a few earlier outcomes. So only a few terms of the attention sums are replaced,
 * before the feed-forward blocks are evaluated again. A shift that a site lacks changes nothing, and
 * a series of such variants is evaluated only once. */
static void variants_tile(const Net *net, Work *work, Tile tile, int token, int64_t first,
                          int64_t last, const int64_t *changes, int most, float *out) {
    const float *before = NULL;
    attend(net, work, tile, token);
    encode(net, tile, token, work->own);
    for (int64_t variant = first; variant < last; variant++) {
        const float *sums = work->sums;
        EACH(k, most) {
            int64_t spin = changes[2 * (variant * most + k)], shift = changes[2 * (variant * most + k) + 1];
            if (!shift || shift >= count_at(net, spin)) continue;
            encode_shift(net, work, tile, spin, shift);
            move_sums(net, work, token, spin, sums, work->moved);
            sums = work->moved;
        }
        if (sums != before || sums == work->moved) {
            feed_forward(net, work, before = sums, token, 0);
            by_shift(net, token, work->own, work->p, work->aligned);
        }
        EACH(s, count_at(net, token))
            store(tile, work->aligned + s * LANES, out + (most_outcomes(net) * variant + s) * tile.batch);
    }
}

/* The Jacobian of a conditional with respect to the attention sums, after `feed_forward` has kept
 * its activations. Row s is for the outcome in work->own after the shift s. The last row is not
 * needed, since the probabilities add up to 1. */
static void differentiate(const Net *net, Work *work, int token) {
    EACH(s, count_at(net, token) - 1) {
        shift_onehot(net, token, s, work->own, work->du);
        backpropagate(net, work, token, work->jacobian + s * work->row * LANES, NULL);
    }
}

/* slopes[s][x] = the derivative of the conditional's entry s by the entry x of the one-hot vectors of
 * two spins, side by side. There are two, because `apply` takes eight rows. Returns the number of
 * floats for each s. */
static int slopes_of(const Net *net, Work *work, int token, int64_t spin, int64_t next) {
    int row = work->row, last = count_at(net, token) - 1, rows = count_at(net, spin);
    rows_of_spin(net, work, token, spin, work->rows);
    if (next >= 0) rows_of_spin(net, work, token, next, work->rows + rows * row), rows += count_at(net, next);
    int span = MULTIPLE(rows, 8) * LANES;
    float *slopes = work->slopes;
    EACH(s, last) apply(MULTIPLE(rows, 8), row, work->rows, row, 1, work->jacobian + s * row * LANES, NULL,
                        NULL, slopes + s * span);
    EACH(x, rows) {
        vec sum[3] = {0};
        EACH(s, last) EACH(v, 3) sum[v] -= AT(slopes + s * span, x)[v];
        EACH(v, 3) AT(slopes + last * span, x)[v] = sum[v];
    }
    return span;
}

static void responses_tile(const Net *net, Work *work, Tile tile, int token, int64_t first,
                           int64_t last, const int64_t *spins, float *out) {
    int q = most_outcomes(net), span = 0;
    float *shifted = work->aligned;
    attend(net, work, tile, token);
    feed_forward(net, work, work->sums, token, 1);
    encode(net, tile, token, work->own);
    differentiate(net, work, token);
    for (int64_t pair = first; pair < last; pair++) {
        int64_t spin = spins[pair], is_second = (pair - first) % 2;
        if (!is_second) span = slopes_of(net, work, token, spin, pair + 1 < last ? spins[pair + 1] : -1);
        const float *slopes = work->slopes + (is_second ? count_at(net, spins[pair - 1]) * LANES : 0);
        encode(net, tile, spin, work->onehot);
        EACH(s, count_at(net, token)) {
            by_shift(net, spin, work->onehot, slopes + s * span, shifted);
            EACH(c, count_at(net, spin) - 1) {
                EACH(v, 3) AT(shifted, c + 1)[v] -= AT(shifted, 0)[v];
                store(tile, shifted + (c + 1) * LANES, out + (((q - 1) * pair + c) * q + s) * tile.batch);
            }
        }
    }
}

/* The lengths of the axes of a forecast; see `FastNeighbours.forecasts`. */
typedef struct {
    int hidden, shifts, sloped, outputs, inputs;
} Axes;

/* The conditional and its slopes, where the one-hot vectors of the `hidden` spins before the token
 * are replaced by their `means`. The outcome of the spin before those takes `shifts` shifts. */
static void forecast_tile(const Net *net, Work *work, Tile tile, int token, Axes axes,
                          const float *means, float *values, float *out) {
    int first = token - axes.hidden, count = count_at(net, token), span = 0;
    EACH(x, count) EACH(l, LANES) work->own[x * LANES + l] = !x;
    attend(net, work, tile, token);
    for (int spin = first; spin < token; spin++) {
        encode(net, tile, spin, work->delta);
        EACH(x, count_at(net, spin)) EACH(v, 3)
            AT(work->delta, x)[v] = means[most_outcomes(net) * spin + x] - AT(work->delta, x)[v];
        move_sums(net, work, token, spin, work->sums, work->sums);
    }
    EACH(shift, axes.shifts) {
        encode_shift(net, work, tile, first - 1, shift);
        move_sums(net, work, token, first - 1, work->sums, work->moved);
        feed_forward(net, work, work->moved, token, shift < axes.sloped);
        EACH(z, count) store(tile, work->p + z * LANES, values + (axes.outputs * shift + z) * tile.batch);
        if (shift >= axes.sloped) continue;
        differentiate(net, work, token);
        EACH(m, axes.hidden) {
            int spin = first + m, is_second = m % 2;
            if (!is_second) span = slopes_of(net, work, token, spin, m + 1 < axes.hidden ? spin + 1 : -1);
            const float *slopes = work->slopes + (is_second ? count_at(net, spin - 1) * LANES : 0);
            float *to = out + ((int64_t)m * axes.sloped + shift) * axes.outputs * axes.inputs * tile.batch;
            EACH(z, count) EACH(x, count_at(net, spin))
                store(tile, slopes + z * span + x * LANES, to + (axes.inputs * z + x) * tile.batch);
        }
    }
}

#define TILES(batch) (((batch) + LANES - 1) / LANES)

INLINE Tile tile_at(const uint8_t *outcomes, int64_t batch, int64_t at) {
    return (Tile){outcomes + at, batch, at, batch - at < LANES ? (int)(batch - at) : LANES};
}

/* Each of the following reads outcomes[spin][sample], and treats `tokens` tokens from `first` on.
 * This one writes the conditionals to out[token - first][outcome][sample]. */
void EXPORTED(oqs_forward)(const Net *net, const uint8_t *outcomes, int64_t batch, int threads,
                           int first, int tokens, float *out) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 0);
#pragma omp for schedule(static)
        for (int64_t item = 0; item < TILES(batch) * tokens; item++) {
            int64_t at = item / tokens * LANES, k = item % tokens;
            forward_tile(net, &work, tile_at(outcomes, batch, at), first + k,
                         out + most_outcomes(net) * k * batch + at);
        }
        free(work.memory);
    }
}

/* Thread t fills grads[t]. The tiles are divided statically, so their sum is reproducible. */
void EXPORTED(oqs_backward)(const Net *net, const uint8_t *outcomes, int64_t batch, int threads,
                            int first, int tokens, const Loss *loss, const Weights *grads) {
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 1);
#pragma omp for schedule(static)
        for (int64_t item = 0; item < TILES(batch) * tokens; item++) {
            int64_t at = item / tokens * LANES, k = item % tokens;
            int64_t place = loss->targets ? most_outcomes(net) * (at * net->size + k) : most_outcomes(net) * k * batch + at;
            backward_tile(net, &work, tile_at(outcomes, batch, at), first + k, loss, place,
                          grads + omp_get_thread_num());
        }
        unfold(net, &work, grads + omp_get_thread_num());
        free(work.memory);
    }
}

/* Writes to out[variant][shift][sample] the probability of the token's drawn outcome after the shift.
 * The variants of token first + k are those from starts[k] up to starts[k + 1]. */
void EXPORTED(oqs_variants)(const Net *net, const uint8_t *outcomes, int64_t batch, int threads,
                            int first, int tokens, const int64_t *starts, const int64_t *changes,
                            int most, float *out) {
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
 * outcome of spins[pair] is shifted by c. `starts` divides the pairs among the tokens. */
void EXPORTED(oqs_responses)(const Net *net, const uint8_t *outcomes, int64_t batch, int threads,
                             int first, int tokens, const int64_t *starts, const int64_t *spins,
                             float *out) {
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
void EXPORTED(oqs_forecasts)(const Net *net, const uint8_t *outcomes, int64_t batch, int threads,
                             int count, const int64_t *tokens, const Axes *axes, const float *means,
                             float *values, float *slopes) {
    int64_t of_shift = axes->outputs * batch;
#pragma omp parallel num_threads(threads)
    {
        Work work;
        prepare(net, &work, 1);
#pragma omp for schedule(static)
        for (int64_t item = 0; item < TILES(batch) * count; item++) {
            int64_t at = item / count * LANES, k = item % count;
            forecast_tile(net, &work, tile_at(outcomes, batch, at), tokens[k], *axes, means,
                          values + k * axes->shifts * of_shift + at,
                          slopes + k * axes->hidden * axes->sloped * axes->inputs * of_shift + at);
        }
        free(work.memory);
    }
}

/* An empty module, so that Python finds the file. bridge.py calls into it through ctypes. */
#ifndef QUBITS
#define JOIN(a, b) a##b
#define ENTRY(name) JOIN(PyInit_, name)
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "kernel"};
PyMODINIT_FUNC ENTRY(MODULE)(void) { return PyModule_Create(&module); }
#endif
