/* The parts of a Gauss-Seidel sweep for A = D (L + I + U), with blocks of up to three dofs.

   A sweep is limited by memory bandwidth. So L and U are stored separately, without their zeros and
   in single precision, which is enough for a smoother. The vectors keep full precision.

   Node i has the rows at[i * bs + c] of the matrix. A block of L or U is stored by columns. If no
   block couples two components, only the diagonals of the blocks are stored. */

#include "common.h"

#include <complex.h>
#include <math.h>

typedef SINGLE single;

#define INLINE static inline __attribute__((always_inline))
#define MAGNITUDE(z) (fabs(creal(z)) + fabs(cimag(z)))

/* Count the blocks in each row of L and U, and find whether any block couples two components.
   place[] is the inverse of at[]: node * 4 + component, or -1. seen[] must be -1 on entry. */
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

/* Invert a block by its cofactors. A singular block gives zero. Both are stored as
   [row][column]. */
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

/* Fill L, U, D and the inverse of D. damping[] may be NULL. slot[] must be -1 on entry. nodes[] and
   blocks[] are work arrays, large enough for the longest row. */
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

/* pefem_count_entries and pefem_split_entries are the same two steps for a whole scalar matrix. Its
   rows are sorted, so they need no search. Its zeros are too few to be worth removing. */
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

/* Three components are processed as four, to fill a SIMD vector. So x[] and values[] must have one
   spare entry at the end. */
INLINE void pass(const int bs, const int coupled, const int step, int64_t n, triangle T, double sign,
                 const scalar *c, const scalar *x, scalar *y)
{
  const int lanes = bs == 3 ? 4 : bs, size = coupled ? bs * bs : bs;
  for (int64_t i = step > 0 ? 0 : n - 1; i >= 0 && i < n; i += step)
  {
    /* Read memory in one direction, so that the most recently updated unknowns come last. */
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

/* Compute y = c + sign T x, with the rows in increasing order for L and in decreasing order for U.
   If y and x are the same array, this solves (I - sign T) x = c. */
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

/* Solve in place with the transpose of I + T, without conjugation. Each row is used as a column. */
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

/* Compute y[to] = B x[from], for blocks B[node][row][column]. from[] and to[] may be NULL, which
   stands for all entries in order. */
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
