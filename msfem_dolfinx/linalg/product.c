/* Products with sparse matrices that are stored by rows. */

#include <stddef.h>

static inline void strip(int width, int entries, const int *columns, const double *values,
                         const double *restrict dense, size_t stride, double *restrict found) {
  double sums[16] = {0};
  for (int k = 0; k < entries; k++)
#pragma omp simd
    for (int j = 0; j < width; j++) sums[j] += values[k] * dense[columns[k] * stride + j];
  for (int j = 0; j < width; j++) found[j] = sums[j];
}

/* The sums of a strip of columns stay in registers. The last strip may overlap the one before. */
static inline void strips(int width, int height, int count, const int *rows, const int *columns,
                          const double *values, const double *dense, double *found) {
  for (size_t i = 0; i < (size_t)height; i++)
    for (int next = 0; next < count; next += width) {
      const int j = next + width > count ? count - width : next;
      strip(width, rows[i + 1] - rows[i], columns + rows[i], values + rows[i], dense + j, count,
            found + i * count + j);
    }
}

/* `dense` and `found` have `count` columns. */
void multiply(int height, int count, const int *rows, const int *columns, const double *values,
              const double *dense, double *found) {
  if (count >= 16) strips(16, height, count, rows, columns, values, dense, found);
  else if (count >= 8) strips(8, height, count, rows, columns, values, dense, found);
  else if (count >= 4) strips(4, height, count, rows, columns, values, dense, found);
  else strips(1, height, count, rows, columns, values, dense, found);
}
