/* A multiplicative Schwarz sweep: Gauss-Seidel with overlapping patches of unknowns as its blocks.

   Node i has the bs rows from bs * i on. If bs is 3, these rows must have the same columns, in whole
   blocks. Patch p has the nodes from nodes[starts[p]] to nodes[starts[p + 1] - 1].

   The factors are stored in single precision, but all arithmetic is in full precision. So a sweep
   is a linear map, as GMRES needs. */

#include "common.h"

#include <complex.h>

typedef SINGLE single;
typedef void (*getrf_t)(int32_t *, int32_t *, scalar *, int32_t *, int32_t *, int32_t *);

#define INLINE static inline __attribute__((always_inline))

/* Set *found to whether the matrix of n nodes consists of whole 3 x 3 blocks. */
VECTORISED void pefem_has_blocks(int64_t n, const index_t *rows, const index_t *columns,
                                 int64_t *found)
{
  *found = 0;
  for (int64_t i = 0; i < n; ++i, rows += 3)
  {
    const index_t *first = columns + rows[0], length = rows[1] - rows[0];
    if (length % 3 || rows[2] - rows[1] != length || rows[3] - rows[2] != length ||
        memcmp(first, first + length, 2 * length * sizeof *first))
      return;
    for (index_t q = 0; q < length; q += 3)
      if (first[q] % 3 || first[q + 2] != first[q] + 2)
        return;
  }
  *found = 1;
}

/* Copy the rows and columns of some nodes into a dense matrix, stored by rows. */
INLINE void gather(const int bs, int64_t count, const int32_t *nodes, const index_t *rows,
                   const index_t *columns, const scalar *values, int32_t *slot, scalar *dense)
{
  const int64_t n = bs * count;
  memset(dense, 0, n * n * sizeof *dense);
  for (int32_t a = 0; a < count; ++a)
    slot[bs * nodes[a]] = bs * a;
  for (int64_t a = 0; a < count; ++a)
  {
    const int64_t first = rows[bs * nodes[a]], length = rows[bs * nodes[a] + 1] - first;
    for (int64_t q = first; q < first + length; q += bs)
      if (slot[columns[q]] >= 0)
        for (int c = 0; c < bs; ++c)
          memcpy(dense + (bs * a + c) * n + slot[columns[q]], values + q + c * length,
                 bs * sizeof *dense);
  }
  for (int64_t a = 0; a < count; ++a)
    slot[bs * nodes[a]] = -1;
}

/* Factorise the matrix of each patch as (L + I) D (I + U) P, with LAPACK's getrf at an address.

   factors[] receives the rows of L from the first, and then those of U from the last: the order in
   which a solve reads them. The rows are divided by their diagonal entries first, so that L and U
   are within the range of single precision. scales[] receives, for each unknown of each patch, the
   inverses of that entry and of D. slot[] must be -1 on entry. dense[] holds the largest patch. */
VECTORISED void pefem_factor_patches(int64_t count, int64_t bs, const int64_t *starts,
                                     const int32_t *nodes, const index_t *rows,
                                     const index_t *columns, const scalar *values, int64_t getrf,
                                     single *factors, scalar *scales, int32_t *swaps, int32_t *slot,
                                     scalar *dense)
{
  for (int64_t p = 0; p < count; ++p)
  {
    const int64_t size = starts[p + 1] - starts[p], n = bs * size;
    if (bs == 3)
      gather(3, size, nodes + starts[p], rows, columns, values, slot, dense);
    else
      gather(1, size, nodes + starts[p], rows, columns, values, slot, dense);
    scalar *by_row = scales + 2 * bs * starts[p], *by_pivot = by_row + n;
    for (int64_t i = 0; i < n; ++i)
    {
      const scalar factor = by_row[i] = dense[i * n + i] != 0 ? 1 / dense[i * n + i] : 1;
      for (int64_t j = 0; j < n; ++j)
        dense[i * n + j] *= factor;
    }
    /* LAPACK sees the transpose, so its row swaps are swaps of columns here. */
    int32_t order = (int32_t)n, info;
    ((getrf_t)getrf)(&order, &order, dense, &order, swaps + bs * starts[p], &info);
    for (int64_t i = 0; i < n; ++i)
    {
      by_pivot[i] = dense[i * n + i] != 0 ? 1 / dense[i * n + i] : 0;
      for (int64_t j = 0; j < i; ++j)
        *factors++ = (single)(dense[i * n + j] * by_pivot[j]);
    }
    for (int64_t i = n - 1; i >= 0; --i)
      for (int64_t j = i + 1; j < n; ++j)
        *factors++ = (single)dense[i * n + j];
  }
}

INLINE scalar dot(int64_t n, const single *restrict a, const scalar *restrict b)
{
  scalar sums[8] = {0}, sum = 0;
  int64_t j = 0;
  for (; j + 8 <= n; j += 8)
#pragma omp simd
    for (int e = 0; e < 8; ++e)
      sums[e] += a[j + e] * b[j + e];
  for (; j < n; ++j)
    sum += a[j] * b[j];
  for (int e = 0; e < 4; ++e)
    sums[e] += sums[e + 4];
  return sum + ((sums[0] + sums[2]) + (sums[1] + sums[3]));
}

/* Subtract the three rows of A x from r. Three columns are processed as four, to fill a SIMD
   vector, except in the last block, where that could read beyond the matrix. */
INLINE void subtract_blocks(int64_t length, const index_t *columns, const scalar *values,
                            const scalar *x, scalar *r)
{
  scalar sums[3][4] = {{0}};
  int64_t q = 0;
  for (; q + 3 < length; q += 3)
  {
    const scalar *known = x + columns[q];
    for (int c = 0; c < 3; ++c)
#pragma omp simd
      for (int d = 0; d < 4; ++d)
        sums[c][d] += values[c * length + q + d] * known[d];
  }
  for (int c = 0; c < 3 && length; ++c)
    for (int d = 0; d < 3; ++d)
      r[c] -= sums[c][d] + values[c * length + q + d] * x[columns[q] + d];
}

INLINE void subtract_entries(int64_t length, const index_t *columns, const scalar *values,
                             const scalar *x, scalar *r)
{
  scalar sums[4] = {0};
  int64_t q = 0;
  for (; q + 4 <= length; q += 4)
    for (int e = 0; e < 4; ++e)
      sums[e] += values[q + e] * x[columns[q + e]];
  for (; q < length; ++q)
    sums[0] += values[q] * x[columns[q]];
  *r -= (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Improve x for A x = b, by solving for one patch after another. r[] holds the largest patch. */
VECTORISED void pefem_sweep_patches(int64_t count, int64_t bs, const int64_t *starts,
                                    const int32_t *nodes, const index_t *rows,
                                    const index_t *columns, const scalar *values,
                                    const single *factors, const scalar *scales,
                                    const int32_t *swaps, const scalar *b, scalar *x, scalar *r)
{
  for (int64_t p = 0; p < count; ++p)
  {
    const int32_t *at = nodes + starts[p], *swap = swaps + bs * starts[p];
    const int64_t size = starts[p + 1] - starts[p], n = bs * size;
    const scalar *by_row = scales + 2 * bs * starts[p], *by_pivot = by_row + n;
    for (int64_t a = 0; a < size; ++a)
    {
      const int64_t i = bs * at[a], first = rows[i], length = rows[i + 1] - first;
      for (int64_t c = 0; c < bs; ++c)
        r[bs * a + c] = b[i + c];
      if (bs == 3)
        subtract_blocks(length, columns + first, values + first, x, r + 3 * a);
      else
        subtract_entries(length, columns + first, values + first, x, r + a);
    }
    for (int64_t i = 0; i < n; factors += i++)
      r[i] = by_row[i] * r[i] - dot(i, factors, r);
    for (int64_t i = n - 1; i >= 0; factors += n - 1 - i--)
      r[i] = by_pivot[i] * r[i] - dot(n - 1 - i, factors, r + i + 1);
    for (int64_t i = n - 1; i >= 0; --i)
    {
      const scalar kept = r[i];
      r[i] = r[swap[i] - 1], r[swap[i] - 1] = kept;
    }
    for (int64_t a = 0; a < size; ++a)
      for (int64_t c = 0; c < bs; ++c)
        x[bs * at[a] + c] += r[bs * a + c];
  }
}
