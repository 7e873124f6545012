/* What Python calls in the C files of this folder. cffi reads this too. */

/* So many right-hand sides share one pass over a factor. */
enum { LANES = 8 };

/* The fronts of a factor. Front f has the pivots from first[f] to first[f + 1], and its border lies
 * in `borders` from starts[f] to starts[f + 1]. Both count in the order of elimination, where
 * unknown order[p] stands at p, and unknown i at place[i]. That order has `size` of the `length`
 * unknowns, and the others have the place -1. */
typedef struct {
  int length, size, fronts;
  long entries;
  const int *order, *place, *first, *parent, *borders;
  const long *starts;
} Tree;

int dissect(int, int, const int *, const int *, const int *, const double *, double *, int *, int *,
            int *, int *);
void trace(const Tree *, const int *, const int *, const int *, int *, long *, int *);
long count_entries(const Tree *);
int factor(const Tree *, const int *, const int *, const double *, double *, double *, double *,
           double *, int *, int *, void *const *);
void forward(const Tree *, const double *, const double *, int, double *, double *);
void backward(const Tree *, const double *, double *, int, double *, double *);
void multiply(int, int, const int *, const int *, const double *, const double *, double *);
