/* The kernel of the boundary terms whose test function is extended like the trial function:

     A_ij += sum_p w_p sum_ab  test_pia  C_pab  trial_pjb,

   over the points p of a sliver, a wall or a true facet, each of which is an item. The products that
   share one table, the pivot, are added up before they are multiplied by it. extended.py mirrors
   these structures, and relies on every member having 8 bytes. */

#include "dense.h"

/* A coefficient of the form times the table of one derivative of some basis functions. */
typedef struct
{
  const scalar *coefficient; /* [item * item_stride + p * point_stride] */
  int64_t item_stride, point_stride;
  const double *table; /* [item][p][width] */
  int64_t width, first; /* the table adds to the entries of the sum from first on */
} addend;

/* The product of a pivot and a sum of addends. Either can belong to the test function. */
typedef struct
{
  const double *pivot; /* [item][p][width] */
  const addend *addends;
  int64_t num_addends, width, sum_width;
  int64_t offset, pivot_stride, sum_stride; /* the place of the product in the item's matrix */
} block;

/* Add the blocks to the matrices A[item][size]. weight is [item][p]. */
VECTORISED void pefem_extended(const block *blocks, int64_t num_blocks, int64_t num_items,
                               int64_t np, const double *weight, int64_t size,
                               const void *pointers, scalar *work, scalar *A)
{
  const double **pivot_rows = (const double **)pointers;
  for (int64_t item = 0; item < num_items; ++item, weight += np, A += size)
    for (const block *b = blocks; b < blocks + num_blocks; ++b)
    {
      const int64_t n = PADDED(b->sum_width);
      scalar *restrict sum = work, *restrict product = work + np * n;
      memset(sum, 0, np * n * sizeof *sum);
      for (const addend *a = b->addends; a < b->addends + b->num_addends; ++a)
      {
        const scalar *C = a->coefficient + item * a->item_stride;
        const double *table = a->table + item * np * a->width;
        for (int64_t p = 0; p < np; ++p)
          add(a->width, weight[p] * C[p * a->point_stride], table + p * a->width,
              sum + p * n + a->first);
      }

      for (int64_t p = 0; p < np; ++p)
        pivot_rows[p] = b->pivot + (item * np + p) * b->width;
      multiply(b->width, np, n, pivot_rows, sum, product);
      for (int64_t i = 0; i < b->width; ++i)
        for (int64_t j = 0; j < b->sum_width; ++j)
          A[b->offset + i * b->pivot_stride + j * b->sum_stride] += product[i * n + j];
    }
}
