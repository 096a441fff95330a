/* A sparse matrix, built row by row from the cells around each node.

   Nodes below num_rows are this rank's. The others follow in their global order. PETSc keeps the
   columns of the two kinds in two matrices, so all that follows exists twice: [0] and [1]. */

#include "common.h"

/* A place is a cell and a node's position within it: cell * PLACES + position. */
#define PLACES 65536u

/* For each node, the places that hold it. starts[] comes in as zeros. */
void pefem_incidence(int64_t num_cells, int64_t width, const int32_t *cells, int64_t num_nodes,
                     int64_t *starts, uint64_t *places)
{
  for (int64_t p = 0; p < num_cells * width; ++p)
    ++starts[cells[p] + 2];
  for (int64_t j = 0; j < num_nodes; ++j)
    starts[j + 2] += starts[j + 1];
  for (int64_t cell = 0; cell < num_cells; ++cell)
    for (int64_t a = 0; a < width; ++a)
      places[starts[cells[cell * width + a] + 1]++] = cell * PLACES + a;
}

/* Visit the entries of the columns [first, last), and append each to its row: next[i] is where.
   The columns come in order, so the rows need no sorting. Without fill, it only counts. seen[]
   comes in as -1. */
void pefem_pattern(int64_t width, const int32_t *cells, const int64_t *starts,
                   const uint64_t *places, int64_t num_rows, int64_t first, int64_t last,
                   int64_t fill, int32_t *seen, index_t *next, index_t *columns, int32_t *work)
{
  for (int64_t j = first; j < last; ++j)
  {
    int64_t count = 0;
    for (int64_t p = starts[j]; p < starts[j + 1]; ++p)
    {
      const int32_t *cell = cells + places[p] / PLACES * width;
      for (int64_t a = 0; a < width; ++a) /* no branch: half the nodes are repeats */
      {
        const int32_t i = work[count] = cell[a];
        count += (seen[i] != j) & (i < num_rows);
        seen[i] = (int32_t)j;
      }
    }
    for (int64_t n = 0; n < count; ++n)
    {
      const index_t at = next[work[n]]++;
      if (fill)
        columns[at] = (index_t)(j - first);
    }
  }
}

/* Add a form whose coefficients are constant in each cell. A straight cell has one Jacobian, so its
   matrix is a combination of reference tensors:

     A[a, c][b, d] = sum_t G[cell][c][d][t] R[a][t][b]   for nodes a, b and components c, d. */
VECTORISED void pefem_rows(int64_t width, const int32_t *cells, const int64_t *starts,
                           const uint64_t *places, int64_t num_rows, int64_t bs, int64_t num_tensors,
                           const scalar *G, const double *R, const index_t *rows_0,
                           const index_t *columns_0, scalar *values_0, const index_t *rows_1,
                           const index_t *columns_1, scalar *values_1, int32_t *position,
                           scalar *restrict line)
{
  for (int64_t i = 0; i < num_rows; ++i)
  {
    const int64_t length[2] = {rows_0[i + 1] - rows_0[i], rows_1[i + 1] - rows_1[i]};
    for (int64_t n = 0; n < length[0]; ++n)
      position[columns_0[rows_0[i] + n]] = (int32_t)n;
    for (int64_t n = 0; n < length[1]; ++n)
      position[num_rows + columns_1[rows_1[i] + n]] = (int32_t)n;

    for (int64_t p = starts[i]; p < starts[i + 1]; ++p)
    {
      const int64_t cell = places[p] / PLACES, a = places[p] % PLACES;
      const int32_t *nodes = cells + cell * width;
      for (int64_t c = 0; c < bs; ++c)
        for (int64_t d = 0; d < bs; ++d)
        {
          const scalar *g = G + ((cell * bs + c) * bs + d) * num_tensors;
          const double *r = R + a * num_tensors * width;
          for (int64_t b = 0; b < width; ++b)
            line[b] = g[0] * r[b];
          for (int64_t t = 1; t < num_tensors; ++t)
            for (int64_t b = 0; b < width; ++b)
              line[b] += g[t] * r[t * width + b];

          scalar *row[2] = {values_0 + (rows_0[i] * bs + c * length[0]) * bs + d,
                            values_1 + (rows_1[i] * bs + c * length[1]) * bs + d};
          for (int64_t b = 0; b < width; ++b)
            row[nodes[b] >= num_rows][position[nodes[b]] * bs] += line[b];
        }
    }
  }
}

/* The columns of the scalar rows, when each node has bs components. */
void pefem_expand(int64_t num_rows, int64_t bs, const index_t *rows, const index_t *columns,
                  index_t *expanded)
{
  for (int64_t i = 0; i < num_rows; ++i)
    for (int64_t c = 0; c < bs; ++c)
      for (int64_t n = rows[i]; n < rows[i + 1]; ++n)
        for (int64_t d = 0; d < bs; ++d)
          *expanded++ = (index_t)(columns[n] * bs + d);
}
