/* The kernel of the boundary terms whose test function is constant along the sweep:

     A_ij += sum_p sum_ab  test_pia  C_pab  trial_pjb.

   Each point p = (t, q) lies above the facet's quadrature point q, on the true boundary or within
   the sliver. The test function is evaluated at q. The trial function is the polynomial extension
   at p. It is expanded in the modes psi_m, the orthonormal polynomials that Basix has tabulated at
   p. facet.py mirrors these structures, and relies on every member having 8 bytes. */

#include "dense.h"

/* The product of a coefficient of the form and a quadrature weight. */
typedef struct
{
  const scalar *coefficient; /* [facet * facet_stride + p * point_stride] */
  int64_t facet_stride, point_stride;
  const double *weight; /* [facet][p] */
  int64_t row;          /* the row of the test table: the value, or a derivative */
  int64_t integral;     /* a number for the weight, the row and the tables, or -1: see shared() */
} product;

/* The products that share a test component, a trial component and a trial derivative. */
typedef struct
{
  const product *products;
  int64_t num_products;

  const double *test;        /* [local facet][q][row][i], or with test_by_facet [facet][q][row][i] */
  const int64_t *test_nodes; /* [local facet][i] */
  int64_t test_by_facet, num_test, test_offset, test_stride;
  const double *test_scale; /* [facet][i], or NULL */
  const double *test_mix;   /* [facet][n][i], or NULL: node n of the cell gets this combination */
  int64_t num_mixed;

  /* [reference derivative][m][j], or with trial_by_facet [facet][m][j]; NULL for a vector */
  const double *trial;
  int64_t trial_by_facet, num_modes, num_trial, trial_offset, trial_stride;
  int64_t order, axes; /* the derivative; its axes are the digits of axes in base tdim */
} group;

typedef struct
{
  const group *groups;
  int64_t num_groups, tdim, num_facets, num_t, num_q, num_columns;
  const double *psi; /* [m][facet][p] */
  const double *K;   /* [facet][reference axis][axis] */
  int64_t max_modes, max_test, num_integrals;
  double *real_work; /* zeros */
  const double **test_rows, **trial_rows;
  scalar *work;
} term;

/* Compute the physical derivative of the trial basis, expanded in the modes. This is the chain
   rule, with the cell's constant inverse Jacobian K. */
static inline void differentiate(const group *g, const double *K, int64_t tdim,
                                 double *restrict basis)
{
  const int64_t size = g->num_modes * g->num_trial;
  int64_t count = 1;
  for (int64_t o = 0; o < g->order; ++o)
    count *= tdim;
  memset(basis, 0, size * sizeof *basis);
  for (int64_t r = 0; r < count; ++r)
  {
    double factor = 1;
    for (int64_t o = 0, from = r, to = g->axes; o < g->order; ++o, from /= tdim, to /= tdim)
      factor *= K[from % tdim * tdim + to % tdim];
    for (int64_t i = 0; i < size; ++i)
      basis[i] += factor * g->trial[r * size + i];
  }
}

/* out[m] = sum_i factors[i] rows[i][m] */
static inline void combine(int64_t ni, int64_t nm, const double *factors,
                           const scalar *restrict rows, scalar *restrict out)
{
  memset(out, 0, nm * sizeof *out);
  for (int64_t i = 0; i < ni; ++i)
    for (int64_t m = 0; m < nm; ++m)
      out[m] += factors[i] * rows[i * nm + m];
}

/* B[i][m] = sum_q sum_row test[q][row][i] sum_t z[row][t, q] psi[t, q][m], over the used rows */
static inline __attribute__((always_inline)) void
test_and_modes(const term *T, int64_t ni, int64_t width, unsigned used, const double *test,
               const double *restrict psi, const scalar *restrict z, scalar *restrict y,
               scalar *restrict B)
{
  const int64_t nq = T->num_q, np = T->num_t * nq, rows = 2 * T->tdim, stride = PADDED(T->max_modes);
  int64_t nk = 0;
  for (int64_t row = 0; row < rows; ++row)
    for (int64_t q = 0; q < nq && used >> row & 1; ++q, ++nk)
    {
      T->test_rows[nk] = test + (q * rows + row) * ni;
      for (int64_t m = 0; m < width; m += LANES)
      {
        scalar sum[LANES] = {0};
        for (int64_t p = q; p < np; p += nq)
#pragma omp simd
          for (int b = 0; b < LANES; ++b)
            sum[b] += z[row * np + p] * psi[p * stride + m + b];
        memcpy(y + nk * width + m, sum, sizeof sum);
      }
    }
  multiply(ni, nk, width, T->test_rows, y, B);
}

/* In a vector, B[i] = sum_q sum_row test[q][row][i] sum_t z[row][t, q]. */
static inline void test_alone(const term *T, int64_t ni, unsigned used, const double *test,
                              scalar *restrict z, scalar *restrict B)
{
  const int64_t nq = T->num_q, rows = 2 * T->tdim;
  memset(B, 0, ni * sizeof *B);
  for (int64_t row = 0; row < rows; ++row, z += T->num_t * nq)
    if (used >> row & 1)
    {
      for (int64_t t = 1; t < T->num_t; ++t)
        for (int64_t q = 0; q < nq; ++q)
          z[q] += z[t * nq + q];
      for (int64_t q = 0; q < nq; ++q)
        add(ni, z[q], test + (q * rows + row) * ni, B);
    }
}

/* z[row][p] is the sum of the products that multiply this row of the test table. Return the mask of
   the rows that are used. */
static inline unsigned sum_products(const group *g, int64_t f, int64_t np, scalar *restrict z)
{
  unsigned used = 0;
  for (const product *e = g->products; e < g->products + g->num_products; ++e)
  {
    scalar *restrict sum = z + e->row * np;
    const scalar *C = e->coefficient + f * e->facet_stride;
    const double *weight = e->weight + f * np;
    if (!(used >> e->row & 1))
      memset(sum, 0, np * sizeof *sum);
    used |= 1u << e->row;
    if (e->point_stride)
      for (int64_t p = 0; p < np; ++p)
        sum[p] += C[p] * weight[p];
    else
      add(np, *C, weight, sum);
  }
  return used;
}

/* Whether a group can share its quadrature with others. If its coefficients are constant on each
   facet, it is a combination of the integrals of its weights. Elasticity needs six of those for its
   21 groups. */
static inline int shared(const group *g)
{
  for (const product *e = g->products; e < g->products + g->num_products; ++e)
    if (e->point_stride || e->integral < 0)
      return 0;
  return 1;
}

/* Whether two groups add to the same entries. */
static inline int same_entries(const group *g, const group *h)
{
  return g->test_offset == h->test_offset && g->trial_offset == h->trial_offset
         && g->test_nodes == h->test_nodes && g->num_trial == h->num_trial
         && g->num_mixed == h->num_mixed && g->test_stride == h->test_stride
         && g->trial_stride == h->trial_stride;
}

/* Return the trial basis of a group on facet f, [m][j]. A derivative that an earlier group has
   computed is reused. Otherwise it is stored at *spare, which then moves on. */
static inline const double *trial_basis(const term *T, const group *g, int64_t f, double **spare,
                                        const double **bases)
{
  const int64_t size = g->num_modes * g->num_trial;
  if (g->trial_by_facet)
    return g->trial + f * size;
  for (const group *h = T->groups; h < g; ++h)
    if (h->trial == g->trial && h->order == g->order && h->axes == g->axes)
      return bases[h - T->groups];
  differentiate(g, T->K + f * T->tdim * T->tdim, T->tdim, *spare);
  *spare += size;
  return *spare - size;
}

VECTORISED void pefem_facet(UFCX_ARGUMENTS)
{
  static const double one = 1; /* A vector is a matrix whose only trial function is 1. */
  const term *T = address_in(c);
  const int64_t f = (int64_t)*(const double *)w, local = *entity_local_index;
  const int64_t nq = T->num_q, np = T->num_t * nq, rows = 2 * T->tdim, stride = PADDED(T->max_modes);
  const int64_t height = PADDED(T->max_test);
  const group *const end = T->groups + T->num_groups;

  /* psi[p][m] for this facet. */
  double *restrict psi = T->real_work, *spare = psi + np * stride;
  for (int64_t m = 0; m < T->max_modes && T->psi; ++m)
    for (int64_t p = 0; p < np; ++p)
      psi[p * stride + m] = T->psi[(m * T->num_facets + f) * np + p];

  scalar *restrict z = T->work, *restrict y = z + rows * np, *restrict B = y + rows * nq * stride;
  scalar *restrict mixed = B + height * stride, *restrict tile = mixed + stride;
  scalar *integrals = tile + LANES * height;
  scalar *restrict moments = integrals + T->num_integrals * height * stride;
  uint64_t known = 0; /* the mask of the integrals that have been computed */
  const double **bases = T->trial_rows, **left = bases + T->num_groups;
  int64_t nk = 0; /* the modes of the groups that are still to be added to A */
  for (const group *g = T->groups; g < end; ++g)
  {
    const int64_t ni = g->num_test, nm = g->num_modes, nj = g->num_trial;
    const int64_t width = g->trial ? PADDED(nm) : 1;
    const int64_t nodes = g->test_mix ? g->num_mixed : ni, padded = PADDED(nodes);
    const double *test = g->test + (g->test_by_facet ? f : local) * nq * rows * ni;

    if (!g->trial)
      test_alone(T, ni, sum_products(g, f, np, z), test, z, B);
    else if (!shared(g))
      test_and_modes(T, ni, width, sum_products(g, f, np, z), test, psi, z, y, B);
    else
    {
      memset(B, 0, ni * width * sizeof *B);
      for (const product *e = g->products; e < g->products + g->num_products; ++e)
      {
        scalar *restrict integral = integrals + e->integral * height * stride;
        if (!(known >> e->integral & 1))
        {
          for (int64_t p = 0; p < np; ++p)
            z[e->row * np + p] = e->weight[f * np + p];
          test_and_modes(T, ni, width, 1u << e->row, test, psi, z, y, integral);
          known |= (uint64_t)1 << e->integral;
        }
        const scalar C = e->coefficient[f * e->facet_stride];
        for (int64_t n = 0; n < ni * width; ++n)
          B[n] += C * integral[n];
      }
    }

    /* Append the group's modes to moments[m][i] and to left[m][j]. */
    const double *basis = bases[g - T->groups] = g->trial ? trial_basis(T, g, f, &spare, bases) : &one;
    for (int64_t i = 0; i < nodes; ++i)
    {
      const double scale = g->test_scale ? g->test_scale[f * ni + i] : 1;
      const scalar *line = g->test_mix ? mixed : B + i * width;
      if (g->test_mix)
        combine(ni, width, g->test_mix + (f * nodes + i) * ni, B, mixed);
      for (int64_t m = 0; m < nm; ++m)
        moments[(nk + m) * padded + i] = scale * line[m];
    }
    for (int64_t m = 0; m < nm; ++m)
      left[nk++] = basis + m * nj;
    if (g + 1 < end && same_entries(g, g + 1))
      continue;

    /* A[i][j] += sum_m moments[m][i] left[m][j], for LANES columns at a time */
    for (int64_t j = 0; j < nj; j += LANES)
    {
      const int64_t count = nj - j < LANES ? nj - j : LANES;
      multiply(count, nk, padded, left, moments, tile);
      for (int64_t i = 0; i < nodes; ++i)
      {
        const int64_t node = g->test_mix ? i : g->test_nodes[local * ni + i];
        scalar *row = A + (g->test_offset + node * g->test_stride) * T->num_columns;
        for (int64_t b = 0; b < count; ++b)
          row[g->trial_offset + (j + b) * g->trial_stride] += tile[b * padded + i];
      }
      for (int64_t m = 0; m < nk; ++m)
        left[m] += count;
    }
    nk = 0;
  }
}

/* Run pefem_facet on the facets [first, last), each into a dense matrix of its own. */
void pefem_facets(const term *T, const int32_t *local, int64_t first, int64_t last, int64_t size,
                  scalar *A)
{
  scalar address = 0;
  memcpy(&address, &T, sizeof T);
  for (int64_t f = first; f < last; ++f)
  {
    const scalar position = f;
    pefem_facet(A + (f - first) * size, &position, &address, NULL, local + f, NULL, NULL);
  }
}

/* A kernel that adds nothing. It makes DOLFINx preallocate, and PETSc keep, the matrix entries of
   some cells. */
void pefem_zero(UFCX_ARGUMENTS) {}
