/* One history in each lane of the widest vector that the target has. The types are explicit, so that no loop depends
 * on a vectoriser, and every lane takes the same path through the maths library. GCC and Clang both read this. */
#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#define LIBMVEC(args, name) _ZGVeN8##args##_##name
#elif defined(__AVX2__)
#define LANES 4
#define LIBMVEC(args, name) _ZGVdN4##args##_##name
#elif defined(__AVX__)
#define LANES 4
#define LIBMVEC(args, name) _ZGVcN4##args##_##name
#else
#define LANES 2
#define LIBMVEC(args, name) _ZGVbN2##args##_##name
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef double unaligned_vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline, unused))
#define FOR_LANES for (int l = 0; l < LANES; l++)
#define EACH(f, a) ({ vec r_; FOR_LANES r_[l] = f((a)[l]); r_; })
#define EACH2(f, a, b) ({ vec r_; FOR_LANES r_[l] = f((a)[l], (b)[l]); r_; })

#if defined(VECTOR_MATH) && defined(__x86_64__)
#define MATH(f, a) ({ extern vec LIBMVEC(v, f)(vec) __attribute__((const)); LIBMVEC(v, f)(a); })
#define MATH2(f, a, b) ({ extern vec LIBMVEC(vv, f)(vec, vec) __attribute__((const)); LIBMVEC(vv, f)(a, b); })
#else
#define MATH EACH
#define MATH2 EACH2
#endif

#define choose(m, a, b) blend((mask)(m), a, b)
#define truth(m) ((vec)((mask)(m) & (mask)splat(1)))

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec blend(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE vec absolute(vec a) { return (vec)((mask)a & INT64_MAX); }
INLINE mask is_finite(vec a) { return (mask)(absolute(a) < INFINITY); }
INLINE vec minimum(vec a, vec b) { return choose((a < b) | (a != a), a, b); }
INLINE vec maximum(vec a, vec b) { return choose((a > b) | (a != a), a, b); }
INLINE vec sign(vec a) { return choose(a == a, truth(a > 0) - truth(a < 0), a); }

INLINE int any(mask m) {
  int found = 0;
#if defined(__AVX512F__)
  __asm__("vptestmq %1, %1, %%k1; kmovw %%k1, %0" : "=r"(found) : "v"(m) : "k1");
#elif defined(__AVX__)
  __asm__("vmovmskpd %1, %0" : "=r"(found) : "x"(m));
#else
  FOR_LANES found |= (int)m[l];
#endif
  return found != 0;
}

/* least(a, b) is b unless a is smaller, so a NaN in a loses. Including <immintrin.h> would double the build time. */
#if defined(__AVX__)
INLINE vec least(vec a, vec b) { vec r; __asm__("vminpd %2, %1, %0" : "=v"(r) : "v"(a), "v"(b)); return r; }
INLINE vec square_root(vec a) { vec r; __asm__("vsqrtpd %1, %0" : "=v"(r) : "v"(a)); return r; }
#else
INLINE vec least(vec a, vec b) { return choose(a < b, a, b); }
INLINE vec square_root(vec a) { return EACH(sqrt, a); }
#endif

INLINE vec whole_power(int n, vec x) { /* 2 <= n <= 8 */
  vec quarter = n == 8 ? x * x : x;
  vec half = n < 4 ? x : n & 2 ? quarter * quarter * x : quarter * quarter;
  return n & 1 ? half * half * x : half * half;
}

INLINE double modulo(double a, double b) {
  double r = fmod(a, b);
  return r == 0 ? copysign(0, b) : (r < 0) != (b < 0) ? r + b : r;
}

/* `args` is a position, and then the values at 0, 1, ... Inlined copies of this take long to compile. */
static __attribute__((noinline, unused)) vec pick(int count, const vec *args) {
  const vec position = args[0], *values = args + 1;
  const int last = count - 2;
  vec below, above, share;
  FOR_LANES {
    double place = position[l] > last ? last : position[l] > 0 ? position[l] : 0;
    int row = place < last ? (int)place : last - 1;
    below[l] = values[row][l], above[l] = values[row + 1][l], share[l] = place - row;
  }
  return choose(position == position, (1 - share) * below + share * above, position);
}

/* `table` is: the two ends of its range, the value outside, where each of `rows` starts, `rows` values. */
static __attribute__((unused)) vec look_up(const double *table, int rows, int hold, int has_outside, vec x) {
  const double *at = table + 3, *values = at + rows;
  vec y;
  FOR_LANES {
    int row = 0;
    for (int n = rows; n > 1; n -= n / 2) row += at[row + n / 2] <= x[l] ? n / 2 : 0;
    y[l] = values[row];
    if (!hold && row < rows - 1 && x[l] > at[row])
      y[l] += (values[row + 1] - values[row]) / (at[row + 1] - at[row]) * (x[l] - at[row]);
  }
  if (has_outside) y = choose((x >= table[0]) & (x <= table[1]), y, splat(table[2]));
  return choose(x == x, y, x);
}
