/* Symmetric Gauss-Seidel from a zero guess: (D + L) t = b, then (D + U) x = D t.

   A sweep is limited by memory traffic. So L and U are stored apart, divided by the diagonal and
   rounded to single precision, which a smoother can afford. The vectors keep full precision. */

#include "common.h"

typedef SINGLE single;

/* How many entries of each row are left of the diagonal, and how many right of it. */
void pefem_triangle_sizes(int64_t n, const index_t *rows, const index_t *columns, index_t *lower,
                          index_t *upper)
{
  for (int64_t i = 0; i < n; ++i)
    for (int64_t p = rows[i]; p < rows[i + 1]; ++p)
      lower[i] += columns[p] < i, upper[i] += columns[p] > i;
}

/* L is stored by rising row and U by falling row, so that both sweeps read forwards. */
void pefem_triangles(int64_t n, const index_t *rows, const index_t *columns, const scalar *values,
                     const index_t *lower, const index_t *upper, const scalar *inverse_diagonal,
                     int32_t *to_columns, single *to_values)
{
  for (int64_t step = 0; step < 2 * n; ++step)
  {
    const int64_t i = step < n ? step : 2 * n - 1 - step;
    const int64_t count = step < n ? lower[i] : upper[i];
    for (int64_t m = 0; m < count; ++m) /* the newest unknowns come last */
    {
      const int64_t p = step < n ? rows[i] + m : rows[i + 1] - 1 - m;
      *to_columns++ = (int32_t)columns[p];
      *to_values++ = (single)(values[p] * inverse_diagonal[i]);
    }
  }
}

static inline scalar row_times(int64_t count, const int32_t *columns, const single *values,
                               const scalar *x)
{
  scalar even = 0, odd = 0;
  int64_t p = count & 1;
  if (p)
    even = values[0] * x[columns[0]];
  for (; p < count; p += 2)
  {
    even += values[p] * x[columns[p]];
    odd += values[p + 1] * x[columns[p + 1]];
  }
  return even + odd;
}

void pefem_sweep(int64_t n, const index_t *lower, const index_t *upper,
                 const scalar *inverse_diagonal, const int32_t *columns, const single *values,
                 const scalar *b, scalar *x)
{
  int64_t p = 0;
  for (int64_t i = 0; i < n; p += lower[i++])
    x[i] = b[i] * inverse_diagonal[i] - row_times(lower[i], columns + p, values + p, x);
  for (int64_t i = n - 1; i >= 0; p += upper[i--])
    x[i] -= row_times(upper[i], columns + p, values + p, x);
}

static inline void subtract_column(int64_t count, const int32_t *columns, const single *values,
                                   scalar factor, scalar *x)
{
  for (int64_t p = 0; p < count; ++p)
    x[columns[p]] -= values[p] * factor;
}

/* The transpose of pefem_sweep, not conjugated: its steps in reverse, each row used as a column. */
void pefem_sweep_transposed(int64_t n, const index_t *lower, const index_t *upper,
                            const scalar *inverse_diagonal, const int32_t *columns,
                            const single *values, const scalar *b, scalar *x)
{
  int64_t p = 0;
  for (int64_t i = 0; i < n; ++i)
  {
    p += lower[i] + upper[i];
    x[i] = b[i];
  }
  for (int64_t i = 0; i < n; ++i)
  {
    p -= upper[i];
    subtract_column(upper[i], columns + p, values + p, x[i], x);
  }
  for (int64_t i = n - 1; i >= 0; --i)
  {
    p -= lower[i];
    subtract_column(lower[i], columns + p, values + p, x[i], x);
    x[i] *= inverse_diagonal[i];
  }
}
