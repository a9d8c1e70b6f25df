/* A machine that runs a list of operations in interval arithmetic. Each follows its namesake in formula/intervals.py.

An interval holds every value other than NaN that floating point can give, and `nan` says whether NaN is possible too. */
#include <math.h>
#pragma GCC optimize("vect-cost-model=dynamic")

enum {
    ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE, ABS, WHOLE_POWER, POWER, MIN, MAX, WHERE, LESS, AT_MOST, WITHIN, AND, OR,
    NOT, FLOOR, CEIL, SIGN, SQRT, EXP, LOG, TANH, ATAN, SINH, ERF, SIN, COS
};
enum { CHUNK = 256 }; /* boxes that go through all the operations together, so that they stay in the cache */

#define INF ((double)INFINITY)
#define SLACK 2e-15
#define RULE static inline __attribute__((always_inline))

typedef struct { double low, high; long nan; } Interval;

RULE double lesser(double a, double b) { return a < b ? a : b; }
RULE double greater(double a, double b) { return a > b ? a : b; }
/* These two pass over a NaN in either place. */
RULE double least(double a, double b) { return (a < b) | (b != b) ? a : b; }
RULE double largest(double a, double b) { return (a > b) | (b != b) ? a : b; }
RULE long doubtful(Interval a) { return a.nan | (a.low == -INF) | (a.high == INF); }

RULE Interval rounded(double low, double high, long nan) {
    low = lesser(1e308, low), high = greater(-1e308, high);
    return (Interval){greater(low - SLACK * fabs(low), -INF), lesser(high + SLACK * fabs(high), INF), nan};
}

RULE Interval unless(long unknown, Interval a) {
    return (Interval){unknown ? -INF : a.low, unknown ? INF : a.high, a.nan | unknown};
}

RULE Interval hull(double p, double q, double r, double s) {
    return (Interval){least(least(p, q), least(r, s)), largest(largest(p, q), largest(r, s)), 0};
}

RULE Interval add(Interval a, Interval b) { return rounded(a.low + b.low, a.high + b.high, doubtful(a) | doubtful(b)); }
RULE Interval negate(Interval a) { return (Interval){-a.high, -a.low, a.nan}; }

RULE Interval multiply(Interval a, Interval b) {
    Interval c = hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high);
    long zero = c.low != c.low;
    return rounded(zero ? 0 : c.low, zero ? 0 : c.high, doubtful(a) | doubtful(b));
}

RULE Interval divide(Interval a, Interval b) {
    Interval c = hull(a.low / b.low, a.low / b.high, a.high / b.low, a.high / b.high);
    return unless((b.low <= 0) & (b.high >= 0), rounded(c.low, c.high, doubtful(a) | doubtful(b)));
}

RULE Interval absolute(Interval a) {
    return (Interval){greater(greater(a.low, -a.high), 0), greater(-a.low, a.high), a.nan};
}

/* The exponent is at most 8, so the products are out by at most 7 half units in the last place. */
RULE Interval whole_power(Interval a, int n) {
    Interval base = n % 2 ? a : absolute(a);
    double low = base.low, high = base.high;
    for (int k = 1; k < n; k++) low *= base.low, high *= base.high;
    return rounded(low, high, doubtful(a));
}

RULE Interval power(Interval a, Interval b) {
    long whole = (a.low < 0 && floor(b.high) >= b.low) || a.low == -INF || (a.low == 0 && b.low < 0);
    double low = a.low > 0 ? a.low : 0, high = a.high > 0 ? a.high : 0, p = pow(low, b.low), q = pow(high, b.low);
    Interval c = b.low == b.high ? hull(p, q, p, q) : hull(p, q, pow(low, b.high), pow(high, b.high));
    if (a.nan | b.nan) c.low = lesser(c.low, 1), c.high = greater(c.high, 1);
    return unless(whole, rounded(c.low, c.high, doubtful(a) | doubtful(b) | (a.low < 0)));
}

RULE Interval rising(double f(double), Interval a, double start) {
    return rounded(f(greater(a.low, start)), f(greater(a.high, start)), doubtful(a) | (a.low < start));
}

RULE long meets(Interval a, double first) {
    double pad = 1e-12 * (1 + fabs(a.low) + fabs(a.high));
    return !(floor((a.high + pad - first) / (2 * M_PI)) < ceil((a.low - pad - first) / (2 * M_PI)));
}

RULE Interval wave(double f(double), Interval a, double crest) {
    double p = f(a.low), q = f(a.high);
    return rounded(meets(a, crest + M_PI) ? -1 : lesser(p, q), meets(a, crest) ? 1 : greater(p, q), doubtful(a));
}

RULE double sign(double x) { return (x > 0) - (x < 0); }
RULE long certain(Interval a) { return (a.low > 0) | (a.high < 0); }
RULE long possible(Interval a) { return (a.low < 0) | (a.high > 0) | a.nan; }
RULE Interval truth(long is_certain, long is_possible) { return (Interval){is_certain, is_possible, 0}; }
RULE Interval both(Interval a, Interval b) { return truth(certain(a) & certain(b), possible(a) & possible(b)); }
RULE Interval at_most(Interval a, Interval b) { return truth((a.high <= b.low) & !(a.nan | b.nan), a.low <= b.high); }

RULE Interval where(Interval condition, Interval a, Interval b) {
    long first = possible(condition), second = !certain(condition);
    return (Interval){
        lesser(first ? a.low : INF, second ? b.low : INF),
        greater(first ? a.high : -INF, second ? b.high : -INF),
        (first & a.nan) | (second & b.nan)};
}

#define READ(from) ((Interval){from[k], from[count + k], from[2 * count + k] != 0})
#define a READ(first)
#define b READ(second)
#define c READ(third)
#define EACH(code, value)                                                             \
    case code:                                                                        \
        _Pragma("GCC ivdep") for (long k = start; k < end; k++) {                     \
            Interval found = value;                                                   \
            to[k] = found.low, to[count + k] = found.high, to[2 * count + k] = found.nan ? 1.0 : 0.0; \
        }                                                                             \
        break

/* An instruction is five numbers: its code, its target and three operands. A register is 3 × count numbers. */
void run(const int *program, long length, double *registers, long count) {
    for (long start = 0; start < count; start += CHUNK) {
        long end = start + CHUNK < count ? start + CHUNK : count;
        for (const int *step = program; step < program + 5 * length; step += 5) {
            int code = step[0];
            double *to = registers + 3 * count * step[1];
            const double *first = registers + 3 * count * step[2], *third = registers + 3 * count * step[4];
            const double *second = registers + 3 * count * (code == WHOLE_POWER ? 0 : step[3]);
            switch (code) {
                EACH(ADD, add(a, b));
                EACH(SUBTRACT, add(a, negate(b)));
                EACH(MULTIPLY, multiply(a, b));
                EACH(DIVIDE, divide(a, b));
                EACH(NEGATE, negate(a));
                EACH(ABS, absolute(a));
                EACH(WHOLE_POWER, whole_power(a, step[3]));
                EACH(POWER, power(a, b));
                EACH(MIN, ((Interval){lesser(a.low, b.low), lesser(a.high, b.high), a.nan | b.nan}));
                EACH(MAX, ((Interval){greater(a.low, b.low), greater(a.high, b.high), a.nan | b.nan}));
                EACH(WHERE, where(a, b, c));
                EACH(LESS, truth((a.high < b.low) & !(a.nan | b.nan), a.low < b.high));
                EACH(AT_MOST, at_most(a, b));
                EACH(WITHIN, both(at_most(b, a), at_most(a, c)));
                EACH(AND, both(a, b));
                EACH(OR, truth(certain(a) | certain(b), possible(a) | possible(b)));
                EACH(NOT, truth(!possible(a), !certain(a)));
                EACH(FLOOR, ((Interval){floor(a.low), floor(a.high), a.nan}));
                EACH(CEIL, ((Interval){ceil(a.low), ceil(a.high), a.nan}));
                EACH(SIGN, ((Interval){sign(a.low), sign(a.high), a.nan}));
                EACH(SQRT, rising(sqrt, a, 0));
                EACH(EXP, rising(exp, a, -INF));
                EACH(LOG, rising(log, a, 0));
                EACH(TANH, rising(tanh, a, -INF));
                EACH(ATAN, rising(atan, a, -INF));
                EACH(SINH, rising(sinh, a, -INF));
                EACH(ERF, rising(erf, a, -INF));
                EACH(SIN, wave(sin, a, M_PI / 2));
                EACH(COS, wave(cos, a, 0));
            }
        }
    }
}
