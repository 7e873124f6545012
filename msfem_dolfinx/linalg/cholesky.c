/* The loops of cholesky.py: a multifrontal factorization in the order of nested dissection.
 *
 * A front is a dense matrix on some pivots, which are consecutive in that order, and on their
 * border: the later unknowns that they are coupled to. Children come before their parent.
 * Dense matrices are stored by columns, and only their lower triangles are used.
 */

#include <math.h>
#include <stddef.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))

/* Pieces of up to LEAF unknowns are not cut. The factor is stored in panels of PANEL columns. */
enum { LEAF = 16, PANEL = 4 };

/* The order. */

typedef struct {
  int dim, fronts, *order, *scratch, *first, *parent;
  const double *x, *reach;
} Cutter;

/* Finds the plane through the mean place that cuts fewest nodes. Returns its axis, or -1. */
static int best_cut(const Cutter *c, const int *nodes, int count, double *where) {
  int best = -1;
  double least = INFINITY;
  for (int axis = 0; axis < c->dim; axis++) {
    const double *x = c->x + axis, *reach = c->reach + axis;
    double origin = x[(size_t)nodes[0] * c->dim], sum = 0;
    for (int k = 0; k < count; k++) sum += x[(size_t)nodes[k] * c->dim] - origin;
    /* The margin keeps round-off from moving the cut off a line of nodes. */
    double plane = origin + sum / count - 1e-6 * fabs(sum / count);
    int left = 0, touching = 0;
    for (int k = 0; k < count; k++) {
      left += x[(size_t)nodes[k] * c->dim] < plane;
      touching += reach[(size_t)nodes[k] * c->dim] < plane;
    }
    double cost = (touching - left + 0.5) / (MIN(left, count - touching) + 1);
    if (0 < left && left < count && cost < least) least = cost, best = axis, *where = plane;
  }
  return best;
}

/* Orders a range as one side, the other side and the cut. Returns its front, or -1 if empty. */
static int cut(Cutter *c, int start, int count) {
  int *nodes = c->order + start, children[2] = {-1, -1}, left = 0, right = 0, middle = 0;
  double plane = 0;
  int axis = count > LEAF ? best_cut(c, nodes, count, &plane) : -1;
  if (!count) return -1;
  if (axis >= 0) {
    for (int k = 0; k < count; k++) {
      size_t at = (size_t)nodes[k] * c->dim + axis;
      if (c->x[at] < plane) nodes[left++] = nodes[k];
      else if (c->reach[at] < plane) c->scratch[count - ++middle] = nodes[k];
      else c->scratch[right++] = nodes[k];
    }
    memcpy(nodes + left, c->scratch, right * sizeof(int));
    for (int k = 1; k <= middle; k++) nodes[left + right + k - 1] = c->scratch[count - k];
    children[0] = cut(c, start, left);
    children[1] = cut(c, start + left, right);
  }
  for (int k = 0; k < 2; k++)
    if (children[k] >= 0) c->parent[children[k]] = c->fronts;
  c->first[c->fronts] = start + left + right;
  c->parent[c->fronts] = -1;
  return c->fronts++;
}

/* Orders the `count` unknowns that start `order`, and returns the number of fronts. They have
 * places from 0 to `count`. `reach` gets the lowest coordinates among each one's neighbours. */
int dissect(int count, int dim, const int *rows, const int *columns, const int *place,
            const double *x, double *reach, int *order, int *scratch, int *first, int *parent) {
  for (int p = 0; p < count; p++)
    for (int i = order[p], axis = 0; axis < dim; axis++) {
      double lowest = x[(size_t)i * dim + axis];
      for (int k = rows[i]; k < rows[i + 1]; k++)
        if (0 <= place[columns[k]] && place[columns[k]] < count)
          lowest = MIN(lowest, x[(size_t)columns[k] * dim + axis]);
      reach[(size_t)i * dim + axis] = lowest;
    }
  Cutter c = {dim, 0, order, scratch, first, parent, x, reach};
  cut(&c, 0, count);
  first[c.fronts] = count;
  return c.fronts;
}

/* An unknown borders every front on the way from an earlier neighbour's front up to its own.
 * This advances `ends[f]` for each entry of f's border, and writes it there if `borders` is given.
 * `last` starts at -1. */
void trace(const Tree *t, const int *rows, const int *columns, const int *front_of, int *last,
           long *ends, int *borders) {
  for (int p = 0; p < t->size; p++)
    for (int i = t->order[p], k = rows[i]; k < rows[i + 1]; k++)
      for (int f = front_of[columns[k]]; f >= 0 && t->first[f + 1] <= p && last[f] != p;
           f = t->parent[f]) {
        if (borders) borders[ends[f]] = p;
        ends[f]++, last[f] = p;
      }
}

/* The factorization. */

typedef void Potrf(char *, long *, double *, long *, long *);
typedef void Trsm(char *, char *, char *, char *, long *, long *, double *, double *, long *,
                  double *, long *);
typedef void Syrk(char *, char *, long *, long *, double *, double *, long *, double *, double *,
                  long *);

/* LAPACK's integers have 32 bits or 64. A small long serves as either, if its low half is first. */
_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the processor must be little-endian");

/* Factors s columns of an m x m front, and leaves the rest their Schur complement. */
static int eliminate(double *F, long s, long m, void *const *lapack) {
  long failed = 0, b = m - s;
  double one = 1, minus = -1;
  if (s) ((Potrf *)lapack[0])("L", &s, F, &m, &failed);
  for (size_t j = 0; j < (size_t)s; j++) failed |= !isfinite(F[j * m + j]);
  if (failed || !s || !b) return failed != 0;
  ((Trsm *)lapack[1])("R", "L", "T", "N", &b, &s, &one, F, &m, F + s, &m);
  ((Syrk *)lapack[2])("L", "N", &b, &s, &minus, F + s, &m, &one, F + (size_t)s * m + s, &m);
  return 0;
}

/* A panel is stored as the rows of its triangle, with the diagonal inverted. Then come the rows
 * below that, four at a time and filled up with zeros. So a solve reads L from end to end. */
INLINE int panel_entries(int width, int below) {
  return width * (width + 1) / 2 + width * ((below + 3) & -4);
}

static double *store(double *L, const double *F, int width, int height, size_t m) {
  for (int k = 0; k < width; k++)
    for (int j = 0; j <= k; j++) *L++ = j < k ? F[j * m + k] : 1 / F[j * m + k];
  for (int i = width; i < height; i += 4)
    for (int k = 0; k < width; k++, L += 4)
      if (i + 4 <= height) memcpy(L, F + k * m + i, 4 * sizeof(double));
      else
        for (int j = 0; j < 4; j++) L[j] = i + j < height ? F[k * m + i + j] : 0;
  return L;
}

long count_entries(const Tree *t) {
  long entries = 0;
  for (int f = 0; f < t->fronts; f++) {
    const int b = t->starts[f + 1] - t->starts[f];
    for (int s = t->first[f + 1] - t->first[f]; s > 0; s -= PANEL)
      entries += panel_entries(MIN(PANEL, s), s - MIN(PANEL, s) + b);
  }
  return entries;
}

/* Adds the matrix's entries in s columns, from the place `first` on, to a front of side m. */
static void add_entries(const Tree *t, const int *rows, const int *columns, const double *values,
                        const int *local, double *F, int first, int s, size_t m) {
  for (int j = 0; j < s; j++)
    for (int i = t->order[first + j], k = rows[i]; k < rows[i + 1]; k++)
      if (t->place[columns[k]] >= first + j) F[j * m + local[t->place[columns[k]]]] += values[k];
}

/* Adds a child's Schur complement, which ends at `stack`, to a front. Returns where it starts. */
static double *add_child(const Tree *t, int child, double *stack, int *local, double *F, size_t m) {
  const int n = t->starts[child + 1] - t->starts[child];
  const double *given = stack -= (size_t)n * (n + 1) / 2;
  int *into = local + t->size;
  for (int j = 0; j < n; j++) into[j] = local[t->borders[t->starts[child] + j]];
  for (int j = 0; j < n; j++) {
    double *restrict column = F + into[j] * m;
    for (int i = j; i < n; i++) column[into[i]] += *given++;
  }
  return stack;
}

/* Fills L, and adds the Schur complement of the kept unknowns to S. Returns 1 if the matrix is not
 * positive definite. The fronts' own complements wait on `stack`, and `waiting` lists those fronts.
 * `local` gets the row of the front F at which each place stands. */
int factor(const Tree *t, const int *rows, const int *columns, const double *values, double *L,
           double *S, double *F, double *stack, int *waiting, int *local, void *const *lapack) {
  int depth = 0;
  for (int f = 0; f < t->fronts; f++) {
    const int first = t->first[f], s = t->first[f + 1] - first, *border = t->borders + t->starts[f];
    const int b = t->starts[f + 1] - t->starts[f], m = s + b;
    for (int j = 0; j < s; j++) local[first + j] = j;
    for (int j = 0; j < b; j++) local[border[j]] = s + j;
    for (size_t j = 0; j < (size_t)m; j++) memset(F + j * m + j, 0, (m - j) * sizeof(double));
    add_entries(t, rows, columns, values, local, F, first, s, m);
    while (depth && t->parent[waiting[depth - 1]] == f)
      stack = add_child(t, waiting[--depth], stack, local, F, m);

    if (eliminate(F, s, m, lapack)) return 1;
    for (int j = 0; j < s; j += PANEL)
      L = store(L, F + (size_t)j * m + j, MIN(PANEL, s - j), m - j, m);
    for (size_t j = s; j < (size_t)m; stack += m - j++)
      memcpy(stack, F + j * m + j, (m - j) * sizeof(double));
    waiting[depth++] = f;
  }
  const int first = t->first[t->fronts], kept = t->size - first;
  for (int j = 0; j < kept; j++) local[first + j] = j;
  add_entries(t, rows, columns, values, local, S, first, kept, kept);
  if (depth) add_child(t, waiting[0], stack, local, S, kept);
  return 0;
}

/* The solves. Each unknown has `lanes` values, one for each right-hand side. */

typedef double Quad __attribute__((vector_size(4 * sizeof(double)), aligned(8), may_alias));
#define QUAD(address) (*(Quad *)(address))

/* The processor does not see this far ahead by itself, nor backwards. */
enum { AHEAD = 512 };

INLINE void panel_forward(const double *restrict L, double *restrict v, int width, int below,
                          int lanes) {
  double y[PANEL][LANES];
  for (int k = 0; k < width; k++) {
    for (int l = 0; l < lanes; l++) {
      double sum = v[l];
      for (int j = 0; j < k; j++) sum -= L[j] * y[j][l];
      v[l] = y[k][l] = sum * L[k];
    }
    L += k + 1, v += lanes;
  }
  for (int i = 0; i < below; i += 4, L += 4 * width) {
    __builtin_prefetch(L + AHEAD), __builtin_prefetch(L + AHEAD + 8);
    if (lanes == 1) {
      Quad sum = QUAD(v + i);
      for (int k = 0; k < width; k++) sum -= QUAD(L + 4 * k) * y[k][0];
      QUAD(v + i) = sum;
    } else
      for (int j = 0; j < 4; j++)
        for (int l = 0; l < lanes; l += 4) {
          Quad sum = QUAD(v + (i + j) * lanes + l);
          for (int k = 0; k < width; k++) sum -= L[4 * k + j] * QUAD(y[k] + l);
          QUAD(v + (i + j) * lanes + l) = sum;
        }
  }
}

INLINE void panel_backward(const double *restrict L, double *restrict v, int width, int below,
                           int lanes) {
  Quad sums[PANEL][LANES / 4] = {{{0}}};
  const double *rest = v + width * lanes;
  L += panel_entries(width, below);
  for (int i = (below - 1) & -4; i >= 0; i -= 4) {
    L -= 4 * width;
    __builtin_prefetch(L - AHEAD), __builtin_prefetch(L - AHEAD - 8);
    if (lanes == 1)
      for (int k = 0; k < width; k++) sums[k][0] += QUAD(L + 4 * k) * QUAD(rest + i);
    else
      for (int j = 0; j < 4; j++)
        for (int k = 0; k < width; k++)
          for (int l = 0; l < lanes; l += 4)
            sums[k][l / 4] += L[4 * k + j] * QUAD(rest + (i + j) * lanes + l);
  }
  double y[PANEL][LANES];
  for (int k = 0; k < width; k++)
    for (int l = 0; l < lanes; l++) {
      Quad sum = sums[k][l / 4];
      y[k][l] = v[k * lanes + l] - (lanes > 1 ? sum[l % 4] : (sum[0] + sum[2]) + (sum[1] + sum[3]));
    }
  for (int k = width - 1; k >= 0; k--) {
    L -= k + 1;
    for (int l = 0; l < lanes; l++) v[k * lanes + l] = y[k][l] *= L[k];
    for (int j = 0; j < k; j++)
      for (int l = 0; l < lanes; l++) y[j][l] -= L[j] * y[k][l];
  }
}

INLINE void panel(const double *L, double *v, int width, int below, int lanes, int back) {
  if (back) panel_backward(L, v, width, below, lanes);
  else panel_forward(L, v, width, below, lanes);
}

INLINE void sweep(const Tree *t, const double *L, double *restrict x, double *restrict v,
                  int lanes, int back) {
  if (back) L += t->entries;
  for (int n = 0; n < t->fronts; n++) {
    const int f = back ? t->fronts - 1 - n : n, *border = t->borders + t->starts[f];
    const int s = t->first[f + 1] - t->first[f], b = t->starts[f + 1] - t->starts[f];
    double *pivots = x + (size_t)t->first[f] * lanes;
    for (int k = 0; k < s * lanes; k++) v[k] = pivots[k];
    for (int j = 0; j < b; j++)
      for (int l = 0; l < lanes; l++) v[(s + j) * lanes + l] = x[(size_t)border[j] * lanes + l];
    for (int k = 0; k < 4 * lanes; k++) v[(s + b) * lanes + k] = 0;
    for (int k = 0, panels = (s + PANEL - 1) / PANEL; k < panels; k++) {
      const int j = PANEL * (back ? panels - 1 - k : k), width = MIN(PANEL, s - j);
      const int below = s + b - j - width;
      if (back) L -= panel_entries(width, below);
      switch (width) { /* so that each width is compiled on its own */
        case 1: panel(L, v + j * lanes, 1, below, lanes, back); break;
        case 2: panel(L, v + j * lanes, 2, below, lanes, back); break;
        case 3: panel(L, v + j * lanes, 3, below, lanes, back); break;
        default: panel(L, v + j * lanes, PANEL, below, lanes, back);
      }
      if (!back) L += panel_entries(width, below);
    }
    for (int k = 0; k < s * lanes; k++) pivots[k] = v[k];
    for (int j = 0; j < b * !back; j++)
      for (int l = 0; l < lanes; l++) x[(size_t)border[j] * lanes + l] = v[(s + j) * lanes + l];
  }
}

/* Fills x, in the order of elimination, with L⁻¹ times `count` rows. `v` has room for a front. */
void forward(const Tree *t, const double *L, const double *right, int count, double *x, double *v) {
  const int lanes = count > 1 ? LANES : 1;
  for (size_t p = 0; p < (size_t)t->size; p++)
    for (size_t l = 0; l < (size_t)lanes; l++)
      x[p * lanes + l] = l < (size_t)count ? right[l * t->length + t->order[p]] : 0;
  if (count > 1) sweep(t, L, x, v, LANES, 0);
  else sweep(t, L, x, v, 1, 0);
}

/* Fills `count` rows with the solutions, from such an x. */
void backward(const Tree *t, const double *L, double *found, int count, double *x, double *v) {
  const int lanes = count > 1 ? LANES : 1;
  if (count > 1) sweep(t, L, x, v, LANES, 1);
  else sweep(t, L, x, v, 1, 1);
  for (size_t p = 0; p < (size_t)t->size; p++)
    for (size_t l = 0; l < (size_t)count; l++)
      found[l * t->length + t->order[p]] = x[p * lanes + l];
}
