// The interpreter for a GPU. This text is both CUDA and OpenCL C; `source.py` puts the number
// type `real`, the block's shape and the OP_ numbers before it.
//
// A block has LANES samples times WORKERS threads. Neighbouring threads hold neighbouring samples,
// and the workers share the entries of each instruction. `lowering.py` lays out the tables.
//
// There is a single barrier, in a single loop: drivers have miscompiled barriers in nested ones.
// An instruction that needs several takes several turns of that loop.

#ifdef __CUDACC__
#define KERNEL(threads) extern "C" __global__ __launch_bounds__(threads, sizeof(real) == 4 ? 2 : 1)
#define INLINE __device__ __forceinline__
#define GLOBAL
#define LOCAL
#define SHARED __shared__
#define THREAD threadIdx.x
#define BLOCK blockIdx.x
#define BARRIER __syncthreads()
typedef unsigned int uint;
typedef long long whole;
#else
#define KERNEL(threads) __kernel __attribute__((reqd_work_group_size(threads, 1, 1)))
#define INLINE static inline __attribute__((always_inline))
#define GLOBAL __global
#define LOCAL __local
#define SHARED __local
#define THREAD ((uint)get_local_id(0))
#define BLOCK ((uint)get_group_id(0))
#define BARRIER barrier(CLK_GLOBAL_MEM_FENCE | CLK_LOCAL_MEM_FENCE)
typedef long whole;
#endif

#define AT(buffer, k) (buffer)[(k) * LANES]
#define EACH(i, n) for (uint i = worker; i < (n); i += WORKERS)
#define UP_TO(i, n) _Pragma("unroll") for (uint i = 0; i < 4; i++) if (i < (n))

typedef GLOBAL real *Numbers;
typedef GLOBAL const real *Constants;
typedef GLOBAL const uint *Words;

INLINE real larger(real a, real b) { return a > b ? a : b; }

INLINE real formula(uint op, real x, real y, real z) {
  switch (op) {
    case OP_copy: return x;
    case OP_add: return x + y;
    case OP_multiply: return x * y;
    case OP_where: return x != 0 ? y : z;
    case OP_subtract: return x - y;
    case OP_divide: return x / y;
    case OP_maximum: return larger(x, y);
    case OP_equal: return x == y;
    case OP_not_equal: return x != y;
    case OP_less: return x < y;
    case OP_less_equal: return x <= y;
    case OP_abs: return fabs(x);
    case OP_sqrt: return sqrt(x);
    case OP_log: return log(x);
    case OP_exp: return exp(x);
    case OP_tanh: return tanh(x);
    case OP_sin: return sin(x);
    case OP_bitwise_and: return (real)((whole)x & (whole)y);
    case OP_bitwise_or: return (real)((whole)x | (whole)y);
    case OP_bitwise_xor: return (real)((whole)x ^ (whole)y);
  }
  if (y == 0) return 0;
  real rest = fmod(x, y);
  rest += rest != 0 && (rest < 0) != (y < 0) ? y : 0;
  if (op == OP_remainder) return rest;
  real near = rint((x - rest) / y);  // OpenCL may divide with an error of some last bits.
  return near + rint(fma(-near, y, x - rest) / y);
}

// A row number out of range becomes 0, and sets the flag.
INLINE uint row_of(real x, uint start, uint rows, GLOBAL uint *stray) {
  uint row = fabs(x) < (real)(1 << 30) ? (uint)(int)x + start : rows;
  if (row < rows) return row;
  *stray = 1;
  return 0;
}

// Sizes: matrices, m, n, depth. For each matrix, the table has the rows in a, the columns in b,
// the depth in a and in b, and the places in out.
#define MATRIX(g) \
  Words rows = table + (g) * (m + n + 2 * depth + m * n), columns = rows + m; \
  Words in_a = columns + n, in_b = in_a + depth, places = in_b + depth

// Each worker keeps a square tile of sums in its registers. Neighbours' columns interleave.
INLINE void product(const uint side, Numbers out, Numbers a, Numbers b, Words size, Words table,
                    uint worker) {
  uint m = size[1], n = size[2], depth = size[3];
  uint down = (m + side - 1) / side, across = (n + side - 1) / side;
  EACH(job, size[0] * down * across) {
    uint j = job % across, i = job / across % down, row[4], column[4];
    MATRIX(job / (across * down));
    real sums[4][4], x[4], y[4];
    UP_TO(r, side) {
      row[r] = rows[min(i + r * down, m - 1)];
      column[r] = columns[min(j + r * across, n - 1)];
      UP_TO(c, side) sums[r][c] = 0;
    }
    for (uint k = 0; k < depth; k++) {
      uint of_a = in_a[k], of_b = in_b[k];
      UP_TO(r, side) { x[r] = AT(a, row[r] + of_a); y[r] = AT(b, column[r] + of_b); }
      UP_TO(r, side) UP_TO(c, side) sums[r][c] = fma(x[r], y[c], sums[r][c]);
    }
    UP_TO(r, side) UP_TO(c, side) if (i + r * down < m && j + c * across < n)
      AT(out, places[(i + r * down) * n + j + c * across]) = sums[r][c];
  }
}

// Further sizes: the workers down and across a tile, and log2 of a stretch of the depth. In each
// turn, one stretch of one tile goes into a half of `stage`, and that of the last turn is summed.
INLINE void staged_product(Numbers out, Numbers a, Numbers b, Words size, Words table, uint worker,
                           uint turn, uint turns, LOCAL real *stage, real (*sums)[4]) {
  uint m = size[1], n = size[2], depth = size[3], down = size[4], across = size[5], bits = size[6];
  uint height = 4 * down, width = 4 * across, pitch = height + width + 1, stretch = 1u << bits;
  uint stretches = (depth + stretch - 1) >> bits;
  uint tiles_down = (m + height - 1) / height, tiles_across = (n + width - 1) / width;
  for (uint summing = 0; summing < 2; summing++) {
    uint piece = turn - summing;
    if (piece >= turns - 1) continue;
    uint tile = piece / stretches, first = (piece % stretches) << bits;
    uint left = tile % tiles_across * width, top = tile / tiles_across % tiles_down * height;
    uint count = min(stretch, depth - first);
    MATRIX(tile / (tiles_across * tiles_down));
    LOCAL real *own = stage + piece % 2 * (STAGE / 2);
    if (!summing) {
      EACH(entry, (height + width) << bits) {
        uint k = entry & (stretch - 1), r = entry >> bits;
        if (k < count) AT(own, k * pitch + r) = r < height
            ? AT(a, rows[min(top + r, m - 1)] + in_a[first + k])
            : AT(b, columns[min(left + r - height, n - 1)] + in_b[first + k]);
      }
    } else if (worker < down * across) {
      uint i = worker / across, j = worker % across;
      real x[4], y[4];
      if (!first) UP_TO(r, 4) UP_TO(c, 4) sums[r][c] = 0;
      for (uint k = 0; k < count; k++) {
        UP_TO(r, 4) {
          x[r] = AT(own, k * pitch + i + r * down);
          y[r] = AT(own, k * pitch + height + j + r * across);
        }
        UP_TO(r, 4) UP_TO(c, 4) sums[r][c] = fma(x[r], y[c], sums[r][c]);
      }
      i += top, j += left;
      if (first + count == depth) UP_TO(r, 4) UP_TO(c, 4)
        if (i + r * down < m && j + c * across < n)
          AT(out, places[(i + r * down) * n + j + c * across]) = sums[r][c];
    }
  }
}

// Matrices by columns: in `stage` if they fit, and else where they are.
typedef struct { Numbers out; LOCAL real *stage; uint m, pitch, is_staged; } Columns;

INLINE real get(Columns x, uint column, uint i) {
  return x.is_staged ? AT(x.stage, column * x.pitch + i) : AT(x.out, column * x.pitch + i);
}

INLINE void put(Columns x, uint column, uint i, real value) {
  if (x.is_staged) AT(x.stage, column * x.pitch + i) = value;
  else AT(x.out, column * x.pitch + i) = value;
}

INLINE void project(Columns x, uint own, uint first, uint end) {
  for (uint other = first; other < end; other++) {
    real overlap = 0;
    for (uint i = 0; i < x.m; i++) overlap = fma(get(x, other, i), get(x, own, i), overlap);
    for (uint i = 0; i < x.m; i++) put(x, own, i, fma(-overlap, get(x, other, i), get(x, own, i)));
  }
}

// Returns the norm that it had.
INLINE real normalise(Columns x, uint own) {
  real size = 0, square = 0;
  for (uint i = 0; i < x.m; i++) size = larger(fabs(get(x, own, i)), size);
  real scale = size > TINY ? 1 / size : 0;
  for (uint i = 0; i < x.m; i++) { real y = get(x, own, i) * scale; square = fma(y, y, square); }
  scale /= sqrt(larger((real)0.5f, square));
  for (uint i = 0; i < x.m; i++) put(x, own, i, get(x, own, i) * scale);
  return size * sqrt(square);
}

// Gram-Schmidt, twice over. Each column has a worker. In each turn one column becomes final, and
// the later ones lose their part along the one before it. A column that still shrinks in the second
// round is projected again by its worker alone, and becomes zero if it keeps shrinking.
// Sizes: matrices, m, columns, parts, the distance between columns, and whether they are staged.
// With two parts, rows alternate between real and imaginary, and each odd column is i times the last.
INLINE void basis(Numbers out, Words size, uint worker, uint turn, LOCAL real *stage) {
  uint m = size[1], parts = size[3], n = size[2] / parts, stride = size[4];
  uint second = turn >= n, pivot = second ? turn - n + 1 : turn;
  Columns x = {out, stage, m, size[5] ? m | 1 : stride, size[5]};
  EACH(job, size[0] * n) {
    uint k = job % n, own = job * parts, first = own - k * parts;
    if (!turn && x.is_staged) for (uint i = 0; i < m; i++) put(x, own, i, AT(out, own * stride + i));
    if (pivot && k >= pivot) project(x, own, first + (pivot - 1) * parts, first + pivot * parts);
    if (k != pivot) continue;
    real kept = 1;
    for (uint again = 0;; again++) {
      real norm = normalise(x, own);
      if (!(second && norm > 0 && norm < (real)0.5f)) break;
      if (again == 2) { kept = 0; break; }
      project(x, own, first, own);
    }
    if (kept == 0) for (uint i = 0; i < m; i++) put(x, own, i, 0);
    if (parts == 2) for (uint i = 0; i < m; i += 2) {
      put(x, own + 1, i, -get(x, own, i + 1));
      put(x, own + 1, i + 1, get(x, own, i));
    }
    if (x.is_staged && (second || !k)) for (uint c = own; c < own + parts; c++)
      for (uint i = 0; i < m; i++) AT(out, c * stride + i) = get(x, c, i);
  }
}

// Upper triangular matrices, with a worker for each column of an inverse.
INLINE void invert(Numbers out, Numbers a, Words size, Words table, uint worker) {
  uint n = size[1];
  EACH(job, size[0] * n) {
    uint j = job % n, first = (job - j) * n;
    Words given = table + first;
    real largest = 0;
    for (uint k = 0; k < n * n; k++) largest = larger(fabs(AT(a, given[k])), largest);
    for (uint i = n; i-- > 0;) {
      real pivot = AT(a, given[i * n + i]), rest = i == j;
      for (uint k = i + 1; k <= j; k++) rest -= AT(a, given[i * n + k]) * AT(out, first + k * n + j);
      AT(out, first + i * n + j) = rest * (fabs(pivot) <= largest * LEAST_PIVOT ? 0 : 1 / pivot);
    }
  }
}

// Sizes: results, terms, parts. Each part of a result takes every so many of its terms.
INLINE void reduce(uint op, Numbers out, Numbers a, Numbers b, Words size, Words table, uint worker) {
  uint n = size[1], parts = size[2], jobs = size[0] * parts;
  EACH(job, jobs) {
    Words in_a = table + jobs + job / parts * n;
    real total = 0;
    for (uint k = job % parts; k < n; k += parts) {
      real x = AT(a, in_a[k]);
      if (op == OP_dot) total = fma(x, AT(b, in_a[size[0] * n + k]), total);
      else total = op == OP_sum ? total + x : larger(fabs(x), total);
    }
    AT(out, table[job]) = total;
  }
}

// Shared weights (m, depth) times b (n, depth). The table has the places in b, and those in out.
INLINE void linear(Numbers out, Constants weights, Numbers b, Words size, Words table, uint worker) {
  uint m = size[0], n = size[1], depth = size[2];
  EACH(job, (m + 3) / 4 * n) {
    uint i = job / n * 4, j = job % n;
    real sums[4] = {0, 0, 0, 0};
    for (uint k = 0; k < depth; k++) {
      real y = AT(b, table[j * depth + k]);
      UP_TO(r, m - i) sums[r] = fma(weights[(i + r) * depth + k], y, sums[r]);
    }
    UP_TO(r, m - i) AT(out, table[n * depth + (i + r) * n + j]) = sums[r];
  }
}

// A phase is (first instruction, end, turns). An instruction is (operation, turns, first worker,
// table, out, a, b, c) and its sizes. The launch takes `count` samples from `first` on.
KERNEL(LANES * WORKERS)
void run(Words phases, Words code, Words tables, Constants pool, Constants inputs, Numbers outputs,
         Numbers all_scratch, GLOBAL uint *stray, uint scratch_size, uint first, uint count,
         uint first_phase, uint last_phase) {
  SHARED real all_stage[STAGE];
  uint lane = THREAD % LANES, is_spare = BLOCK * LANES + lane >= count;
  size_t sample = first + min(BLOCK * LANES + lane, count - 1);
  Numbers scratch = all_scratch + (size_t)BLOCK * scratch_size * LANES + lane;
  real sums[4][4];
  UP_TO(r, 4) UP_TO(c, 4) sums[r][c] = 0;
  uint phase = first_phase, turn = 0;
  do {
    for (uint position = phases[3 * phase]; position < phases[3 * phase + 1]; position++) {
      Words at = code + WORDS * position, table = tables + at[3], size = at + 8;
      if (turn >= at[1]) continue;
      uint op = at[0], n = size[0], worker = (THREAD / LANES + WORKERS - at[2]) % WORKERS;
      Numbers out = &AT(scratch, at[4]), a = &AT(scratch, at[5]), b = &AT(scratch, at[6]);
      if (op < OP_fused) EACH(i, n) {
        real y = size[1] > 1 ? AT(b, table[2 * n + i]) : 0;
        real z = size[1] > 2 ? AT(scratch, at[7] + table[3 * n + i]) : 0;
        AT(out, table[i]) = formula(op, AT(a, table[n + i]), y, z);
      }
      else if (op == OP_fused) EACH(job, n) for (uint k = table[job]; k < table[job + 1]; k += 7) {
        Words x = table + k;  // (operation, out, a, b, c), or (look_up, out, index, pool, ...)
        real given = AT(scratch, x[2]);
        AT(scratch, x[1]) = x[0] == OP_look_up
            ? pool[x[3] + row_of(given, x[4], x[5], stray) * x[6]]
            : formula(x[0], given, AT(scratch, x[3]), AT(scratch, x[4]));
      }
      else if (op == OP_product_1) product(1, out, a, b, size, table, worker);
      else if (op == OP_product_2) product(2, out, a, b, size, table, worker);
      else if (op == OP_product_4) product(4, out, a, b, size, table, worker);
      else if (op == OP_staged_product)
        staged_product(out, a, b, size, table, worker, turn, at[1], all_stage + lane, sums);
      else if (op == OP_basis) basis(out, size, worker, turn, all_stage + lane);
      else if (op == OP_look_up || op == OP_gather) EACH(job, n * size[2]) {
        uint j = job / size[2], length = size[2];
        uint k = row_of(AT(b, table[j]), table[n + j], size[1], stray) * length + job % length;
        Words places = table + 2 * n;
        AT(out, places[job]) = op == OP_gather ? AT(a, places[n * length + k]) : pool[size[3] + k];
      }
      else if (op == OP_linear) linear(out, pool + size[3], b, size, table, worker);
      else if (op == OP_invert) invert(out, a, size, table, worker);
      else if (op == OP_spread) EACH(i, n) AT(out, i) = pool[size[1] + i];
      else if (op == OP_load) EACH(i, n) AT(out, table[i]) = inputs[sample * size[1] + size[2] + i];
      else if (op != OP_store) reduce(op, out, a, b, size, table, worker);
      else if (!is_spare) EACH(i, n) outputs[sample * size[1] + size[2] + i] = AT(a, table[i]);
    }
    if (++turn == phases[3 * phase + 2]) turn = 0, phase++;
    BARRIER;
  } while (phase < last_phase);
}

// out[i, j] = sum over k of a[i, k] b[j, k], in the tiles on and below the diagonal. In each stretch
// of 16 columns, only samples of one group meet. The sum over the stretches is compensated.
KERNEL(256)
void overlaps(Constants a, Constants b, Words groups, Numbers out, uint count, uint stretches,
              uint first_tile) {
  SHARED real stage[2][16][65];
  uint tiles = (count + 63) / 64, tile = first_tile + BLOCK, i = THREAD / 16, j = THREAD % 16;
  uint top = tile / tiles * 64, left = tile % tiles * 64;
  real totals[4][4], lost[4][4];
  UP_TO(r, 4) UP_TO(c, 4) totals[r][c] = lost[r][c] = 0;
  uint s = 0;
  do {
    UP_TO(r, 4) {
      uint row = i + 16 * r;
      stage[0][j][row] = a[((size_t)min(top + row, count - 1) * stretches + s) * 16 + j];
      stage[1][j][row] = b[((size_t)min(left + row, count - 1) * stretches + s) * 16 + j];
    }
    BARRIER;
    Words own = groups + (size_t)s * count;
    real sums[4][4];
    UP_TO(r, 4) UP_TO(c, 4) sums[r][c] = 0;
    for (uint k = 0; k < 16; k++) UP_TO(r, 4) UP_TO(c, 4)
      sums[r][c] = fma(stage[0][k][i + 16 * r], stage[1][k][j + 16 * c], sums[r][c]);
    UP_TO(r, 4) UP_TO(c, 4)
      if (own[min(top + i + 16 * r, count - 1)] == own[min(left + j + 16 * c, count - 1)]) {
        real term = sums[r][c] - lost[r][c], total = totals[r][c] + term;
        lost[r][c] = (total - totals[r][c]) - term;
        totals[r][c] = total;
      }
    BARRIER;
  } while (++s < stretches && left <= top);
  UP_TO(r, 4) UP_TO(c, 4) if (top + i + 16 * r < count && left + j + 16 * c < count)
    out[(size_t)(top + i + 16 * r) * count + left + j + 16 * c] = totals[r][c];
}
