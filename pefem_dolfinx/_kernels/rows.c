/* Build a sparse matrix row by row, from the cells around each node.

   The nodes below num_rows are owned by this rank. The other nodes follow in their global order.
   PETSc stores the owned and the other columns in two separate matrices, so the pattern of each is
   built by a separate call. */

#include "common.h"

/* A place is a cell and the position of a node within it, encoded as cell * PLACES + position. */
#define PLACES 65536u

/* List the places at which each node occurs. starts[] must be zero on entry. */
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

/* Visit the entries in the columns [first, last), and append each to its row i, at the index
   next[i]. The columns are visited in order, so the rows need no sorting. If fill is zero, the
   entries are only counted. seen[] must be -1 on entry. */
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
      for (int64_t a = 0; a < width; ++a) /* branch-free, since half the nodes are repeats */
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

/* The element matrices M[cell][c][d][a][b], for nodes a, b and components c, d. The members s are
   the strides of those axes. test[cell][c][a] and trial[cell][d][b] are the rows and columns. */
typedef struct
{
  int64_t nc, nd, na, nb;
  const int64_t *s;
  const int32_t *test, *trial;
  const scalar *M;
} elements;

/* Whether the rows of node a in one element matrix are zero, as most are in a boundary term. */
static inline int is_zero(const elements *E, int64_t cell, int64_t a)
{
  const int64_t *s = E->s;
  for (int64_t c = 0; c < E->nc; ++c)
    for (int64_t d = 0; d < E->nd; ++d)
    {
      const scalar *line = E->M + cell * s[0] + c * s[1] + d * s[2] + a * s[3];
      for (int64_t b = 0; b < E->nb; ++b)
        if (line[b * s[4]] != 0)
          return 0;
    }
  return 1;
}

/* Add the rows of one node, from all places in its list. The entries come in blocks of bs by bs,
   which are looked up once. Return 1 if the matrix lacks an entry. */
static inline __attribute__((always_inline)) int
add_node(const int bs, const elements *E, int32_t place, const int32_t *earlier, const index_t *rows,
         const index_t *columns, scalar *values, uint32_t *restrict position)
{
  const int64_t nc = E->nc, nd = E->nd, na = E->na, nb = E->nb;
  const int64_t sc = E->s[1], sd = E->s[2], sb = E->s[4];
  for (int64_t c = 0; c < nc; c += bs)
  {
    const int64_t i = E->test[(place / na * nc + c) * na + place % na];
    const int64_t length = rows[i + 1] - rows[i];
    const index_t *present = columns + rows[i];
    scalar *restrict row = values + rows[i];
    for (int64_t n = 0; n < length; n += bs)
      position[present[n]] = (uint32_t)n;
    for (int32_t at = place; at >= 0; at = earlier[at])
    {
      const int64_t cell = (uint32_t)at / (uint32_t)na, a = at - cell * na;
      for (int64_t d = 0; d < nd; d += bs)
      {
        const scalar *restrict line = E->M + cell * E->s[0] + c * sc + d * sd + a * E->s[3];
        const int32_t *j = E->trial + (cell * nd + d) * nb;
        for (int64_t b = 0; b < nb; ++b)
        {
          const int64_t n = position[j[b]]; /* it may be left from another row */
          if (n >= length || present[n] != j[b])
            return 1;
          for (int p = 0; p < bs; ++p)
            for (int q = 0; q < bs; ++q)
              row[p * length + n + q] += line[p * sc + q * sd + b * sb];
        }
      }
    }
  }
  return 0;
}

/* Add element matrices whose rows and columns are all owned by this rank. If bs is 2 or 3, their
   components must be those of the matrix's nodes. Finding the entries in a row costs more than
   adding to them, so each row takes the contributions of all its cells at once.

   There are three work arrays: latest[] has an entry for each row, earlier[] for each node of each
   cell, and position[] for each column. If the matrix lacks an entry, *missing is set to 1. */
VECTORISED void pefem_add_cells(int64_t num_cells, int64_t nc, int64_t nd, int64_t na, int64_t nb,
                                int64_t bs, const int64_t *strides, const int32_t *test,
                                const int32_t *trial, const scalar *M, const index_t *rows,
                                const index_t *columns, scalar *values, int32_t *latest,
                                int32_t *earlier, uint32_t *position, int32_t *missing)
{
  const elements E = {nc, nd, na, nb, strides, test, trial, M};

  /* Make a linked list of the places cell * na + a of each node. A node is identified by the row of
     its first component. */
  for (int64_t cell = 0; cell < num_cells; ++cell)
    for (int64_t a = 0; a < na; ++a)
      latest[test[cell * nc * na + a]] = -1;
  for (int32_t cell = 0; cell < num_cells; ++cell)
    for (int32_t a = 0; a < na; ++a)
      if (!is_zero(&E, cell, a))
      {
        int32_t *first = latest + test[cell * nc * na + a];
        earlier[cell * na + a] = *first, *first = cell * (int32_t)na + a;
      }

  for (int32_t place = 0; place < num_cells * na && !*missing; ++place)
    if (latest[test[place / na * nc * na + place % na]] == place)
      *missing = bs == 3   ? add_node(3, &E, place, earlier, rows, columns, values, position)
                 : bs == 2 ? add_node(2, &E, place, earlier, rows, columns, values, position)
                           : add_node(1, &E, place, earlier, rows, columns, values, position);
}

/* Copy the nonzero entries. new_columns[] and new_values[] must have one spare entry at the end. */
void pefem_drop_zeros(int64_t n, const index_t *rows, const index_t *columns, const scalar *values,
                      index_t *new_rows, index_t *new_columns, scalar *new_values)
{
  index_t count = new_rows[0] = 0;
  for (int64_t i = 0; i < n; new_rows[++i] = count)
    for (int64_t p = rows[i]; p < rows[i + 1]; ++p) /* branch-free, since zeros are irregular */
    {
      new_columns[count] = columns[p], new_values[count] = values[p];
      count += values[p] != 0;
    }
}

/* Expand the column indices of nodes into those of scalar rows, for bs components per node. */
void pefem_expand(int64_t num_rows, int64_t bs, const index_t *rows, const index_t *columns,
                  index_t *expanded)
{
  for (int64_t i = 0; i < num_rows; ++i)
    for (int64_t c = 0; c < bs; ++c)
      for (int64_t n = rows[i]; n < rows[i + 1]; ++n)
        for (int64_t d = 0; d < bs; ++d)
          *expanded++ = (index_t)(columns[n] * bs + d);
}

#define PANEL 8

/* Compute y = A x for PANEL vectors at once, stored as x[column][vector] and y[row][vector]. Two
   sums for each row keep the additions from waiting for each other. */
VECTORISED void pefem_multiply_panel(int64_t n, const index_t *rows, const index_t *columns,
                                     const scalar *values, const scalar *x, scalar *y)
{
  for (int64_t i = 0; i < n; ++i)
  {
    scalar even[PANEL] = {0}, odd[PANEL] = {0};
    int64_t p = rows[i];
    for (; p + 1 < rows[i + 1]; p += 2)
    {
      const scalar *first = x + (int64_t)columns[p] * PANEL;
      const scalar *second = x + (int64_t)columns[p + 1] * PANEL;
#pragma omp simd
      for (int v = 0; v < PANEL; ++v)
        even[v] += values[p] * first[v], odd[v] += values[p + 1] * second[v];
    }
    for (int v = 0; v < PANEL && p < rows[i + 1]; ++v)
      even[v] += values[p] * x[(int64_t)columns[p] * PANEL + v];
    for (int v = 0; v < PANEL; ++v)
      y[i * PANEL + v] = even[v] + odd[v];
  }
}
