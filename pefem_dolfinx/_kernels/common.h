/* Definitions that all kernels share. SCALAR and INDEX are PETSc's scalar and index types. build.py
   defines them on the compiler's command line. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef SCALAR scalar;
typedef INDEX index_t;

/* Compile a function both for x86-64-v3 and for older processors, and choose at load time. The
   nodes of a mixed cluster can then share one cached library. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORISED
#endif

/* The arguments of a UFCx kernel. The kernels here receive the address of their data in the
   constants c, and the position of the facet within that data in the coefficients w. */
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
