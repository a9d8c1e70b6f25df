"""Hold the C compiler to IEEE arithmetic.

The kernels find inadmissible histories by NaN and infinity, and decide ties by sums in their written order. Fast-math
would break both without a sign. So its known flags are dropped, strict flags come last on the command line, and each
library carries a probe. The probe catches what a wrapper script or an unknown flag has let through.
"""

import ctypes
import math
import re

_FAST_MATH = re.compile(
    r"-Ofast|--?fast|--?f?fast-math|-f(unsafe-math-optimizations|finite-math-only|associative-math|reciprocal-math)"
    r"|-f(no-signed-zeros|no-honor-\w+|approx-func|single-precision-constant|denormal-fp-math.*)"
    r"|-f?fp-model=(fast|aggressive).*|-m(recip.*|daz-ftz|fpmath=.*387.*|pc32|pc64)"
)
_STRICT = ["-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-math-errno", "-fno-trapping-math"]

PROBE = """
#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__ || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__)
#error "it has been set to fast-math, which would give wrong answers"
#endif
int keeps_ieee(double huge, double three, double undefined, double infinite, double tiny) {
    return (three + huge) - huge == 0 && three / 10 == 0.3 && undefined != undefined && __builtin_isinf(infinite)
        && tiny * three > tiny;
}
"""


def without_fast_math(words: list[str]) -> list[str]:
    """Return the words of CC or CFLAGS, less the flags that loosen the arithmetic."""
    return [word for word in words if not _FAST_MATH.fullmatch(word)]


def strict_flags(given: list[str], fuse: bool) -> list[str]:
    """Return the flags that end a command. With `fuse`, a·b + c may be rounded once, unless `given` forbids that."""
    is_fused = fuse and "-ffp-contract=off" not in given
    return [*_STRICT, f"-ffp-contract={'fast' if is_fused else 'off'}"]


def keeps_ieee(library: ctypes.CDLL) -> bool:
    """Run the probe of a library that was built with PROBE at the end of its source."""
    return bool(library.keeps_ieee(*map(ctypes.c_double, (1e30, 3, math.nan, math.inf, 5e-324))))
