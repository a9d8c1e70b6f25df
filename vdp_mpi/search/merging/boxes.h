/* The records of records.py, and a search for the boxes that meet a given one. The state has N numbers. */
#include <math.h>
#include <stdlib.h>

#define INF ((double)INFINITY)
#define EACH(j) _Pragma("GCC unroll 8") for (int j = 0; j < N; j++)
#define RULE static inline __attribute__((always_inline))

typedef struct {
    double low[N], high[N], slope[N], offset, floor, so_far, excess;
    float anchor[N], blame[N], sensitivity[N], loss, doubt, priority;
    int mode, patch, wall;
} Box;
typedef struct { double middle[N], radius[N]; long first, last; } Patch;
typedef struct { double centre, rest, low, slope[N], curvature[N][N]; } Cost;
typedef struct { double centre, rest, low, high, slope[N]; float curved[N]; } Row;
typedef struct { int mode, is_doubtful; Cost cost; Row image[N], margins[MARGINS]; } Move;
typedef struct { double low[N], high[N], anchor[N], so_far, excess; } Arrival;

/* If the first is NaN, these give the second. */
RULE double lesser(double a, double b) { return a < b ? a : b; }
RULE double greater(double a, double b) { return a > b ? a : b; }
RULE double clamped(double x, double low, double high) { return lesser(greater(x, low), high); }

RULE double dot(const double *a, const double *b) {
    double sum = 0;
    EACH(j) sum += a[j] * b[j];
    return sum;
}

RULE double dot_of_sizes(const double *a, const double *b) {
    double sum = 0;
    EACH(j) sum += fabs(a[j]) * b[j];
    return sum;
}

/* A bounding interval hierarchy for each mode, with a fork for each wall. The branch ~k is box k. */
typedef struct { double left_high, right_low, floor; int axis, left, right; } Fork;
typedef struct { const Box *boxes; Fork *forks; int *roots, *stack, *found, modes, has_left_out; } Index;
enum { NOTHING = 0x7fffffff };

/* Returns the branch that holds these boxes, and gives their hull. Its fork also gets their least floor. */
static int branch_of(Index *index, int first, int last, double *low, double *high) {
    const Box *boxes = index->boxes;
    if (first == last) {
        EACH(j) low[j] = boxes[first].low[j], high[j] = boxes[first].high[j];
        return ~first;
    }
    int oldest = first;
    double right_low[N], right_high[N], floor = boxes[last].floor;
    for (int k = first; k < last; k++)
        oldest = boxes[k].wall < boxes[oldest].wall ? k : oldest, floor = lesser(boxes[k].floor, floor);
    int axis = boxes[oldest].wall % N, left = branch_of(index, first, oldest, low, high);
    int right = branch_of(index, oldest + 1, last, right_low, right_high);
    index->forks[oldest] = (Fork){high[axis], right_low[axis], floor, axis, left, right};
    EACH(j) low[j] = lesser(low[j], right_low[j]), high[j] = greater(high[j], right_high[j]);
    return oldest;
}

/* The caller frees its forks, which are NULL if there is no memory. There is at least one box. */
static Index index_of(const Box *boxes, long count) {
    int modes = boxes[count - 1].mode + 1;
    Index index = {boxes, malloc(count * (sizeof(Fork) + 2 * sizeof(int)) + modes * sizeof(int)), .modes = modes};
    if (!index.forks) return index;
    index.stack = (int *)(index.forks + count), index.found = index.stack + count, index.roots = index.found + count;
    for (int mode = 0; mode < modes; mode++) index.roots[mode] = NOTHING;
    double low[N], high[N];
    for (int first = 0, last = 0; last < count; last++)
        if (last == count - 1 || boxes[last + 1].mode != boxes[first].mode)
            index.roots[boxes[first].mode] = branch_of(&index, first, last, low, high), first = last + 1;
    return index;
}

/* Puts the boxes of this mode that meet the given one into index->found, in order, and returns their count. Those with
a floor above the bar are left out, and index->has_left_out says whether there may be any. */
RULE int meeting(Index *index, int mode, const double *low, const double *high, double bar) {
    int waiting = 0, count = 0, is_partial = 0;
    if (mode < index->modes && index->roots[mode] != NOTHING) index->stack[waiting++] = index->roots[mode];
    while (waiting) {
        int branch = index->stack[--waiting], meets = 1;
        while (branch >= 0 && meets) {
            const Fork *fork = index->forks + branch;
            int is_dear = fork->floor > bar;
            int left = low[fork->axis] <= fork->left_high, right = high[fork->axis] >= fork->right_low;
            index->stack[waiting] = fork->right, waiting += left & right & !is_dear;
            branch = left ? fork->left : fork->right, meets = (left | right) & !is_dear, is_partial |= is_dear;
        }
        if (!meets) continue;
        const Box *box = index->boxes + ~branch;
        meets = box->floor < INF;
        EACH(j) meets &= (low[j] <= box->high[j]) & (high[j] >= box->low[j]);
        index->found[count] = ~branch, count += meets & (box->floor <= bar), is_partial |= meets & (box->floor > bar);
    }
    index->has_left_out = is_partial;
    return count;
}
