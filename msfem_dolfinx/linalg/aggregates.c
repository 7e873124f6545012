/* The loop of multigrid.py. */

/* Numbers the aggregates of a symmetric matrix's unknowns, and returns their count. An unknown that
 * is strongly coupled to no other gets -1. `sizes` are the entries' absolute values, `scales` the
 * roots of the diagonal ones, and columns outside the `length` rows belong to other ranks. */
int aggregate(int length, double threshold, const int *rows, const int *columns,
              const double *sizes, const double *scales, int *found) {
#define STRENGTH(k) \
  ((unsigned)columns[k] < (unsigned)length ? sizes[k] / (scales[i] * scales[columns[k]]) : 0)
  int count = 0;
  for (int i = 0; i < length; i++) found[i] = -1;
  /* An unknown whose strong neighbours are all free starts an aggregate with them. */
  for (int i = 0; i < length; i++) {
    int members = 0, is_free = found[i] < 0;
    for (int k = rows[i]; is_free && k < rows[i + 1]; k++)
      if (STRENGTH(k) > threshold) members++, is_free = found[columns[k]] < 0;
    if (!is_free || members < 2) continue;
    for (int k = rows[i]; k < rows[i + 1]; k++)
      if (STRENGTH(k) > threshold) found[columns[k]] = count;
    count++;
  }
  /* The rest join their strongest neighbour's. They are marked below -1, lest chains form. */
  for (int i = 0; i < length; i++) {
    if (found[i] >= 0) continue;
    double strongest = threshold;
    for (int k = rows[i]; k < rows[i + 1]; k++)
      if (STRENGTH(k) > strongest && found[columns[k]] >= 0)
        strongest = STRENGTH(k), found[i] = -2 - found[columns[k]];
  }
  for (int i = 0; i < length; i++)
    if (found[i] < -1) found[i] = -2 - found[i];
  return count;
#undef STRENGTH
}
