/* What the kernels share. SCALAR and INDEX are PETSc's types, set on the command line. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef SCALAR scalar;
typedef INDEX index_t;

/* One library serves old and new processors, so a cluster may share its cache. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORISED
#endif

/* The arguments of a UFCx kernel. Our kernels receive the address of their data in c, and the
   position of the facet within that data in w. */
#define UFCX_ARGUMENTS                                                                         \
  scalar *restrict A, const scalar *restrict w, const scalar *restrict c,                      \
      const double *restrict coordinate_dofs, const int *restrict entity_local_index,          \
      const uint8_t *restrict quadrature_permutation, void *custom_data

static inline const void *address_in(const scalar *c)
{
  const void *address;
  memcpy(&address, c, sizeof address);
  return address;
}
