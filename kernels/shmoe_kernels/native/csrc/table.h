// Walks tensors that broadcast, as table.py has laid them out, in runs that lie side by side.
#pragma once

#include "workers.h"

constexpr int RUN_SIZE = 512;

// Mirrors `_TABLE` in likelihood.py.
struct TableLayout {
  i64 rank, tile_rows, tile_columns;
  const i64* sizes;    // [rank]: any outer dimensions, then the rows and the columns
  const i64* strides;  // [tensors, rank]: the inputs', then those of the results' parts
  const i64* sums;     // [results, 2]: whether one adds up a tile's rows, and its columns

  i64 rows() const { return sizes[rank - 2]; }
  i64 columns() const { return sizes[rank - 1]; }
  i64 tiles_down() const { return ceil_div(rows(), tile_rows); }
  i64 tiles_across() const { return ceil_div(columns(), tile_columns); }

  i64 tiles() const {
    i64 count = tiles_down() * tiles_across();
    for (i64 dim = 0; dim < rank - 2; ++dim) count *= sizes[dim];
    return count;
  }
};

// Some rows and columns of the table.
struct Patch {
  i64 row, rows, column, columns;

  i64 size() const { return rows * columns; }
};

// One tensor's elements within a tile. An input repeats, and a result adds, where a stride is 0.
template <class T>
struct Window {
  T* data;
  i64 row_stride, column_stride;

  T* at(i64 row, i64 column) const { return data + row * row_stride + column * column_stride; }

  // Whether a run's vectors can be read or written where they lie.
  bool is_dense(Patch p) const {
    return column_stride == 1 && (p.rows == 1 || row_stride == p.columns) && p.size() % W == 0;
  }
};

struct TableTile {
  const TableLayout& table;
  i64 outer, down, across, rows, columns;

  TableTile(const TableLayout& t, i64 tile)
      : table(t), outer(tile / t.tiles_across() / t.tiles_down()),
        down(tile / t.tiles_across() % t.tiles_down()), across(tile % t.tiles_across()),
        rows(std::min(t.tile_rows, t.rows() - down * t.tile_rows)),
        columns(std::min(t.tile_columns, t.columns() - across * t.tile_columns)) {}

  template <class T>
  Window<T> window(T* data, int tensor, bool sums_rows = false, bool sums_columns = false) const {
    if (!data) return {};
    const i64 *strides = table.strides + tensor * table.rank, *last = strides + table.rank - 2;
    for (i64 dim = table.rank - 3, rest = outer; dim >= 0; rest /= table.sizes[dim--])
      data += rest % table.sizes[dim] * strides[dim];
    data += last[0] * down * (sums_rows ? 1 : table.tile_rows);
    data += last[1] * across * (sums_columns ? 1 : table.tile_columns);
    return {data, sums_rows ? 0 : last[0], sums_columns ? 0 : last[1]};
  }

  // Where the run after `p` begins, in this tile or just past it.
  const float* after(Window<const float> from, Patch p) const {
    const i64 column = p.column + p.columns;
    return column < columns ? from.at(p.row, column) : from.at(p.row + p.rows, 0);
  }

  // Clears the places that a result adds into.
  void clear(Window<float> to) const {
    if (!to.data || (to.row_stride && to.column_stride)) return;
    for (i64 row = 0; row < (to.row_stride ? rows : 1); ++row)
      std::fill_n(to.at(row, 0), to.column_stride ? columns : 1, 0.0f);
  }

  // Calls body(patch) on pieces of up to RUN_SIZE elements: several short rows, or part of one.
  template <class Body>
  void for_runs(Body body) const {
    const i64 height = std::max<i64>(1, RUN_SIZE / columns);
    for (i64 row = 0; row < rows; row += height)
      for (i64 column = 0; column < columns; column += RUN_SIZE)
        body(Patch{row, std::min(height, rows - row), column,
                   std::min<i64>(RUN_SIZE, columns - column)});
  }
};

// The run's values side by side, with zeros up to a whole vector. `spare` has RUN_SIZE + W floats.
template <class T>
inline const float* side_by_side(Window<const T> from, Patch p, float* spare) {
  if (!from.data) return nullptr;
  if constexpr (std::is_same_v<T, float>)
    if (from.is_dense(p)) return from.at(p.row, p.column);
  const i64 step = from.column_stride;
  if (from.row_stride == step * p.columns) p = {0, 1, p.row * p.columns + p.column, p.size()};
  for (i64 row = 0; row < p.rows; ++row) {
    const T* values = from.at(p.row + row, p.column);
    float* to = spare + row * p.columns;
    if (step == 0)
      for (i64 i = 0; i < p.columns; i += W) store(to + i, splat(float(*values)));
    else if (step == 1)
      for (i64 i = 0; i < p.columns; ++i) to[i] = values[i];
    else
      for (i64 i = 0; i < p.columns; ++i) to[i] = values[i * step];
  }
  store(spare + p.size(), vec{});
  return spare;
}

// It reads up to a whole vector past them.
INLINE float sum_of(const float* values, i64 n) {
  vec total = {};
  i64 i = 0;
  for (; i + W <= n; i += W) total += load(values + i);
  return sum(total + (LANE_NUMBERS < int(n - i) ? load(values + i) : vec{}));
}

// Adds all rows into the first. By halves, so the rounding of many short rows does not pile up.
inline void fold_rows(float* values, Patch& p) {
  while (p.rows > 1) {
    const i64 moved = p.rows / 2;
    p.rows -= moved;
    const float* last = values + p.size();
    for (i64 i = 0; i < moved * p.columns; ++i) values[i] += last[i];
  }
}

// Writes or adds a run's values, which lie side by side and are spent.
inline void deliver(float* values, Patch p, Window<float> to) {
  if (!to.row_stride && !to.column_stride) return void(*to.data += sum_of(values, p.size()));
  if (!to.row_stride) fold_rows(values, p);
  for (i64 row = 0; row < p.rows; ++row, values += p.columns) {
    float* own = to.at(p.row + row, p.column);
    if (!to.column_stride)
      *own += sum_of(values, p.columns);
    else if (!to.row_stride)
      for (i64 i = 0; i < p.columns; ++i) own[i] += values[i];
    else
      for (i64 i = 0; i < p.columns; ++i) own[i] = values[i];
  }
}
