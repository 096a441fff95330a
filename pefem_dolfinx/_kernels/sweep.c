/* The parts of a Gauss-Seidel sweep for A = D (L + I + U), with blocks of up to three dofs.

   A sweep is limited by memory traffic. So L and U are stored apart, without their zeros and rounded
   to single precision, which a smoother can afford. The vectors keep full precision.

   Node i has the rows at[i * bs + c] of the matrix. A block is stored by column. Where no block
   couples two components, only the blocks' diagonals are stored. */

#include "common.h"

#include <complex.h>
#include <math.h>

typedef SINGLE single;

#define INLINE static inline __attribute__((always_inline))
#define MAGNITUDE(z) (fabs(creal(z)) + fabs(cimag(z)))

/* The number of blocks in each row of L and U, and whether any couples two components.
   place[] is the inverse of at[], as node * 4 + component, or -1. seen[] comes in as -1. */
void pefem_count_blocks(int64_t n, int64_t bs, const int32_t *at, const int32_t *place,
                        const index_t *rows, const index_t *columns, const scalar *values,
                        int32_t *seen, int64_t *lower, int64_t *upper, int64_t *coupled)
{
  int couples = 0;
  for (int32_t i = 0; i < n; ++i)
  {
    int64_t below = 0, above = 0;
    for (int c = 0; c < bs; ++c)
    {
      const int64_t row = at[i * bs + c];
      for (int64_t p = rows[row]; p < rows[row + 1]; ++p)
      {
        const int32_t to = place[columns[p]], j = to >> 2;
        if (to < 0 || values[p] == 0)
          continue;
        const int is_new = seen[j] != i;
        below += is_new & (j < i), above += is_new & (j > i);
        couples |= (to & 3) != c;
        seen[j] = i;
      }
    }
    lower[i] = below, upper[i] = above;
  }
  *coupled = couples;
}

/* The inverse of a block by its cofactors, or zero if it is singular. Both are [row][column]. */
INLINE void invert(int bs, const scalar *block, scalar *inverse)
{
  double size = 0;
  for (int e = 0; e < bs * bs; ++e)
    size = MAGNITUDE(block[e]) > size ? MAGNITUDE(block[e]) : size;
  scalar a[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, cofactor[3][3];
  for (int e = 0; e < bs * bs; ++e)
    a[e / bs][e % bs] = size > 0 ? block[e] / size : 0;
  for (int r = 0; r < 3; ++r)
    for (int s = 0; s < 3; ++s)
      cofactor[r][s] = a[(r + 1) % 3][(s + 1) % 3] * a[(r + 2) % 3][(s + 2) % 3] -
                       a[(r + 1) % 3][(s + 2) % 3] * a[(r + 2) % 3][(s + 1) % 3];
  const scalar det = a[0][0] * cofactor[0][0] + a[0][1] * cofactor[0][1] + a[0][2] * cofactor[0][2];
  for (int e = 0; e < bs * bs; ++e)
    inverse[e] = det != 0 ? cofactor[e % bs][e / bs] / (det * size) : 0;
}

typedef struct
{
  const int64_t *starts;
  int32_t *columns;
  single *values;
} triangle;

INLINE void split(const int bs, int64_t n, int coupled, const int32_t *at, const int32_t *place,
                  const index_t *rows, const index_t *columns, const scalar *values,
                  const double *damping, triangle L, triangle U, scalar *D, scalar *inverse,
                  int32_t *slot, int32_t *nodes, scalar *blocks)
{
  const int size = bs * bs;
  for (int32_t i = 0; i < n; ++i, D += size, inverse += size)
  {
    /* Gather the blocks of this node's rows. The first is the diagonal one. */
    int32_t count = 1;
    nodes[0] = i, slot[i] = 0;
    memset(blocks, 0, size * sizeof *blocks);
    for (int c = 0; c < bs; ++c)
    {
      const int64_t row = at[i * bs + c];
      for (int64_t p = rows[row]; p < rows[row + 1]; ++p)
      {
        const int32_t to = place[columns[p]], j = to >> 2;
        if (to < 0 || values[p] == 0)
          continue;
        if (slot[j] < 0)
        {
          memset(blocks + count * size, 0, size * sizeof *blocks);
          nodes[count] = j, slot[j] = count++;
        }
        blocks[slot[j] * size + c * bs + (to & 3)] = values[p];
      }
      scalar *pivot = blocks + c * bs + c;
      if (damping && *pivot != 0)
        *pivot += damping[row] * *pivot / cabs(*pivot);
    }
    memcpy(D, blocks, size * sizeof *D);
    invert(bs, D, inverse);

    int64_t next[2] = {L.starts[i], U.starts[i]};
    for (int32_t m = 1; m < count; ++m)
    {
      const int32_t j = nodes[m];
      const triangle *T = j < i ? &L : &U;
      const int64_t p = next[j > i]++;
      const scalar *block = blocks + m * size;
      T->columns[p] = j * bs, slot[j] = -1;
      for (int c = 0; c < bs; ++c)
        if (!coupled)
          T->values[p * bs + c] = (single)(inverse[c * bs + c] * block[c * bs + c]);
        else
          for (int d = 0; d < bs; ++d)
          {
            scalar sum = 0;
            for (int e = 0; e < bs; ++e)
              sum += inverse[c * bs + e] * block[e * bs + d];
            T->values[p * size + d * bs + c] = (single)sum;
          }
    }
    slot[i] = -1;
  }
}

/* Fill L, U, D and D's inverse. damping[] may be NULL. slot[] comes in as -1; nodes[] and blocks[]
   are room for the longest row. */
VECTORISED void pefem_split(int64_t n, int64_t bs, int64_t coupled, const int32_t *at,
                            const int32_t *place, const index_t *rows, const index_t *columns,
                            const scalar *values, const double *damping, const int64_t *L_starts,
                            int32_t *L_columns, single *L_values, const int64_t *U_starts,
                            int32_t *U_columns, single *U_values, scalar *D, scalar *inverse,
                            int32_t *slot, int32_t *nodes, scalar *blocks)
{
  const triangle L = {L_starts, L_columns, L_values}, U = {U_starts, U_columns, U_values};
#define SPLIT(BS)                                                                                  \
  split(BS, n, (int)coupled, at, place, rows, columns, values, damping, L, U, D, inverse, slot,    \
        nodes, blocks)
  bs == 1 ? SPLIT(1) : bs == 2 ? SPLIT(2) : SPLIT(3);
}

/* The same two steps for a whole matrix of one component. Its sorted rows need no search, and their
   zeros are too few to be worth one. */
VECTORISED void pefem_count_entries(int64_t n, const index_t *rows, const index_t *columns,
                                    int64_t *lower, int64_t *upper)
{
  for (index_t i = 0; i < n; ++i)
  {
    index_t below = 0, above = 0;
    for (int64_t p = rows[i]; p < rows[i + 1]; ++p)
      below += columns[p] < i, above += columns[p] > i;
    lower[i] = below, upper[i] = above;
  }
}

INLINE void copy_scaled(triangle T, int64_t i, const index_t *restrict columns,
                        const scalar *restrict values, scalar factor)
{
  int32_t *restrict to_columns = T.columns + T.starts[i];
  single *restrict to_values = T.values + T.starts[i];
  for (int64_t m = 0, count = T.starts[i + 1] - T.starts[i]; m < count; ++m)
    to_columns[m] = (int32_t)columns[m], to_values[m] = (single)(values[m] * factor);
}

VECTORISED void pefem_split_entries(int64_t n, const index_t *rows, const index_t *columns,
                                    const scalar *values, const int64_t *L_starts,
                                    int32_t *L_columns, single *L_values, const int64_t *U_starts,
                                    int32_t *U_columns, single *U_values, scalar *D, scalar *inverse)
{
  const triangle L = {L_starts, L_columns, L_values}, U = {U_starts, U_columns, U_values};
  for (int64_t i = 0; i < n; ++i)
  {
    const int64_t diagonal = rows[i] + L_starts[i + 1] - L_starts[i];
    const int64_t right = rows[i + 1] - (U_starts[i + 1] - U_starts[i]);
    D[i] = diagonal < right ? values[diagonal] : 0;
    inverse[i] = D[i] != 0 ? 1 / D[i] : 0;
    copy_scaled(L, i, columns + rows[i], values + rows[i], inverse[i]);
    copy_scaled(U, i, columns + right, values + right, inverse[i]);
  }
}

/* Three components are computed as four, which fill a vector of the processor. So x[] and values[]
   have room for one more number. */
INLINE void pass(const int bs, const int coupled, const int step, int64_t n, triangle T, double sign,
                 const scalar *c, const scalar *x, scalar *y)
{
  const int lanes = bs == 3 ? 4 : bs, size = coupled ? bs * bs : bs;
  for (int64_t i = step > 0 ? 0 : n - 1; i >= 0 && i < n; i += step)
  {
    /* Memory is read in one direction, and the newest unknowns come last. */
    int64_t p = step > 0 ? T.starts[i] : T.starts[i + 1] - 1, left = T.starts[i + 1] - T.starts[i];
    scalar sum[3][4] = {{0}};
    if (bs == 1)
      for (; left > 1; left -= 2, p += 2 * step)
      {
        sum[1][0] += T.values[p] * x[T.columns[p]];
        sum[0][0] += T.values[p + step] * x[T.columns[p + step]];
      }
    for (; left > 0; --left, p += step)
    {
      const single *block = T.values + p * size;
      const scalar *known = x + T.columns[p];
      for (int d = 0; d < (coupled ? bs : 1); ++d)
#pragma omp simd
        for (int e = 0; e < lanes; ++e)
          sum[d][e] += block[d * bs + e] * known[coupled ? d : e];
    }
    for (int e = 0; e < bs; ++e)
      y[i * bs + e] = c[i * bs + e] + sign * (sum[0][e] + sum[1][e] + sum[2][e]);
  }
}

/* y = c + sign T x, by rising rows for L and by falling rows for U. So y = x solves with T. */
VECTORISED void pefem_pass(int64_t n, int64_t bs, int64_t coupled, int64_t rising,
                           const int64_t *starts, int32_t *columns, single *values, int64_t sign,
                           const scalar *c, const scalar *x, scalar *y)
{
  const triangle T = {starts, columns, values};
#define PASS(BS, COUPLED)                                                                          \
  (rising ? pass(BS, COUPLED, 1, n, T, sign, c, x, y) : pass(BS, COUPLED, -1, n, T, sign, c, x, y))
  if (coupled)
    bs == 2 ? PASS(2, 1) : PASS(3, 1);
  else
    bs == 1 ? PASS(1, 0) : bs == 2 ? PASS(2, 0) : PASS(3, 0);
}

/* Solve with the transpose of I + T in place, not conjugated: each row is used as a column. */
void pefem_solve_transposed(int64_t n, int64_t bs, int64_t coupled, int64_t rising,
                            const int64_t *starts, const int32_t *columns, const single *values,
                            scalar *x)
{
  for (int64_t step = 0; step < n; ++step)
  {
    const int64_t i = rising ? n - 1 - step : step;
    for (int64_t p = starts[i]; p < starts[i + 1]; ++p)
      for (int64_t d = 0; d < bs; ++d)
        if (!coupled)
          x[columns[p] + d] -= values[p * bs + d] * x[i * bs + d];
        else
          for (int64_t c = 0; c < bs; ++c)
            x[columns[p] + d] -= values[(p * bs + d) * bs + c] * x[i * bs + c];
  }
}

/* y[to] = B x[from] for blocks B[node][row][column]. from[] or to[] may be NULL, for all in order. */
INLINE void scale(const int bs, int64_t n, const scalar *B, const int32_t *from, const scalar *x,
                  const int32_t *to, scalar *y)
{
  for (int64_t i = 0; i < n * bs; i += bs)
    for (int c = 0; c < bs; ++c)
    {
      scalar sum = 0;
      for (int d = 0; d < bs; ++d)
        sum += B[(i + c) * bs + d] * x[from ? from[i + d] : i + d];
      y[to ? to[i + c] : i + c] = sum;
    }
}

VECTORISED void pefem_scale(int64_t n, int64_t bs, const scalar *B, const int32_t *from,
                            const scalar *x, const int32_t *to, scalar *y)
{
  bs == 1   ? scale(1, n, B, from, x, to, y)
  : bs == 2 ? scale(2, n, B, from, x, to, y)
            : scale(3, n, B, from, x, to, y);
}
