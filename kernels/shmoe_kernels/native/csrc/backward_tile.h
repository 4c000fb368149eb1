// The experts' gradients on one tile, in three steps that several workers can share.
#pragma once

#include <array>

#include "experts.h"

// Mirrors `pack_gradients` in structs.py. A null output is not computed. dy has y's format, and
// dw_in and dw_out have the weights' format and layout.
struct Gradients {
  const void* dy;
  float *dx, *dweights;
  void *dw_in, *dw_out;
  float *db_in = nullptr, *db_out = nullptr;
  float* dfactors[FACTORS] = {};  // each [E, rank, width]
  // Scratch for those: each slot's weighted activations, and its pre-activations' gradient.
  float *hidden = nullptr, *dpre = nullptr;
};

// The gradients of an expert's parameters, each as it is stored.
enum Parameter { W_IN, W_OUT, B_IN, B_OUT, PARAMETERS };
using ExpertSums = std::array<Sum, PARAMETERS>;

inline std::array<Matrix, PARAMETERS> gradients_of(const Experts& l, const Gradients& g, i64 e) {
  return {l.in(e, g.dw_in).stored, l.out(e, g.dw_out).stored,
          Matrix{g.db_in, l.in_rows(), FLOAT32}.from(e), Matrix{g.db_out, l.d, FLOAT32}.from(e)};
}

// The values that each has, or 0 if it is not wanted.
inline std::array<i64, PARAMETERS> gradient_sizes(const Experts& l, const Gradients& g) {
  return {g.dw_in ? l.in_rows() * l.d : 0, g.dw_out ? l.d * l.h : 0, g.db_in ? l.in_rows() : 0,
          g.db_out ? l.d : 0};
}

// A weight gradient sums, over tokens, a factor of the model's features times one of hidden units.
// The factor that gives its stored rows is read in panels, and the other in strips.
struct OuterFactors {
  bool by_model, by_hidden;  // which gives the rows; neither, if the gradient is not wanted
  Panels model;              // strips, or `by_model` a copy in words of tokens, unless for `Floats`
  Panels hidden[2];          // `by_model`, the strips of each run

  OuterFactors(Arena& arena, const Experts& l, bool wanted, bool rows_are_model, i64 token_words,
               i64 runs, i64 features)
      : by_model(wanted && rows_are_model), by_hidden(wanted && !rows_are_model) {
    if (by_hidden) model = take_panels(arena, l.d, token_words);
    else model = take_panels(arena, token_words, by_model && l.in_pairs() ? l.d : 0);
    for (i64 run = 0; run < 2; ++run)
      hidden[run] = take_panels(arena, by_model && run < runs ? features : 0, token_words);
  }
};

// What a tile keeps between its steps, for up to `most` tokens and a chunk of `units`. The panels
// named `*_by_*` are a factor's copy in words, which `Floats` does without.
struct BackwardPanels {
  i64 most, token_words, parts;
  PreActivations pre, dpre_by_feature;
  OuterFactors in, out;
  Panels x, dy, dx, back, hidden_by_token;
  float* scores;  // [parts][most]: each part's share of <dy, f(x)>

  BackwardPanels(Arena& arena, const Experts& l, const Gradients& g, i64 most, i64 units, i64 parts)
      : most(round_up(most, W)), token_words(round_up(l.words(most), W)), parts(parts),
        pre(arena, l, most, units * l.spread()),
        dpre_by_feature(arena, l, most, l.in_pairs() && g.dx ? l.words(units * l.spread()) : 0),
        in(arena, l, g.dw_in, l.in_transposed, token_words, l.runs(), units * l.spread()),
        out(arena, l, g.dw_out, !l.out_transposed, token_words, 1, units) {
    x = take_panels(arena, most, l.kept && !in.by_model ? 0 : l.words(l.d));
    dy = take_panels(arena, most, l.words(l.d));
    dx = take_panels(arena, most, g.dx ? l.d : 0);
    back = take_panels(arena, most, units);
    hidden_by_token = take_panels(arena, token_words, l.in_pairs() ? units * l.spread() : 0);
    scores = arena.take(parts * this->most);
  }
};

// On entry `back` holds dy W_out. It leaves as the weighted activations and `pre` as its own
// gradient, and `scores` have gained these units' share of <dy, f(x)>.
template <class Unit>
OUTLINED void hidden_gradients(Unit unit, PreActivations pre, Panels back, i64 units,
                               const float* weights, float* scores, i64 n) {
  for (i64 t = 0; t < n; t += W) {
    const vec weight = load(weights + t);
    float *gates = pre.gates().lane(t), *ups = pre.ups().lane(t), *backs = back.lane(t);
    vec score = load(scores + t);
    for_units(unit, gates, units, pre.spread, [&](i64 at, i64 pre_at, vec decay) INLINED {
      const vec upstream = load(backs + at), dact = upstream * weight;
      const Slopes found = unit.slopes(load(gates + pre_at), load(ups + pre_at), decay);
      store(gates + pre_at, dact * found.by_gate);
      if (unit.gated) store(ups + pre_at, dact * found.by_up);
      store(backs + at, found.value * weight);
      score += found.value * upstream;
    });
    store(scores + t, score);
  }
}

// to[f] gains the sum of feature f over n tokens.
OUTLINED void add_over_tokens(Panels values, i64 features, i64 n, Sum to) {
  for (i64 f = 0; f < features; ++f) {
    vec lanes = {};
    for (i64 t = 0; t < n; t += W)
      lanes += LANE_NUMBERS < int(n - t) ? load(values.lane(t) + f * LANES) : vec{};
    to.add(static_cast<float*>(to.total.data), f, splat(sum(lanes)), 1);
  }
}

// to[j] gains sum_t weights[t] * rows[t][j], for j < width.
OUTLINED void add_weighted_rows(Tokens rows, const float* weights, i64 width, Sum to) {
  rows.visit([&](auto row) INLINED {
    for (i64 j = 0; j < width; j += W) {
      vec total = {};
      for (i64 t = 0; t < rows.n; ++t) total += weights[t] * load(row(t) + j, width - j);
      to.add(static_cast<float*>(to.total.data), j, total, width - j);
    }
  });
}

// scores[t] gains <rows[t], bias>.
OUTLINED void add_bias_scores(Tokens rows, const float* bias, i64 width, float* scores) {
  rows.visit([&](auto row) INLINED {
    for (i64 t = 0; t < rows.n; ++t) {
      vec total = {};
      for (i64 j = 0; j < width; j += W)
        total += load(row(t) + j, width - j) * load(bias + j, width - j);
      scores[t] += sum(total);
    }
  });
}

// Hidden units first ... first + units - 1.
struct Chunk {
  i64 first, units;
};

enum class Step { TAKE, UP, DOWN };

// A tile is taken once, and then each chunk of hidden units goes up and down. Every step covers
// rows first ... end - 1, and writes nothing that the same step writes for other rows.
template <class Mac>
struct BackwardPass {
  static constexpr int TERMS = Mac::TERMS;

  const Experts& l;
  const Slots& slots;
  const Gradients& g;
  Matrix x;
  const Collector& dx;
  BackwardPanels s;
  Intake intake;
  Tile tile;
  ExpertSums sums;
  Members members{slots, tile};

  void run(Step step, Chunk chunk, i64 first, i64 end) const {
    if (step == Step::TAKE) take(first, end);
    else if (step == Step::UP) up(chunk, first, end);
    else down(chunk, first, end);
  }

  // Rows are the model's features. It also gives their part of db_out.
  void take(i64 first, i64 end) const {
    const i64 n = tile.n, width = end - first;
    const Tokens xs{x, n, members.token}, dys{l.like_y(g.dy), n, members.token};
    auto take_factor = [&](Tokens rows, Panels all, const OuterFactors& factors) {
      const Panels panels = all.from_feature(first / TERMS);
      if (all.features) gather<Mac>(rows.from_column(first), width, panels);
      if (factors.by_hidden) gather_strips<Mac>(rows, first, end, factors.model);
      if (factors.by_model && TERMS > 1)
        in_words_of_tokens<Mac, true>(panels, width, n, factors.model.from_feature(first));
    };
    take_factor(dys, s.dy, s.out), take_factor(xs, s.x, s.in);
    if (g.db_out)
      add_weighted_rows(dys.from_column(first), members.weight, width, sums[B_OUT].at(0, first));
    if (first > 0) return;
    std::fill_n(s.scores, s.parts * s.most, 0.0f);
    if (l.b_out && g.dweights) add_bias_scores(dys, l.b_out + tile.expert * l.d, l.d, s.scores);
  }

  // Rows are the chunk's units. It gives their gradients, and the stored rows that are theirs.
  void up(Chunk chunk, i64 first, i64 end) const {
    const i64 n = tile.n, unit = chunk.first + first, units = end - first, spread = l.spread();
    const Panels back = s.back.from_feature(first);
    const PreActivations pre = s.pre.from_unit(first);
    project<Mac>(l.out(tile.expert).flipped().from(unit), units, l.d, s.dy, back, n, intake);
    if (l.kept) exchange_kept<false>(l, tile, unit, units, pre);
    else project_in<Mac>(l, tile, unit, units, s.x, pre, intake);
    l.with_unit([&](auto formula) {
      hidden_gradients(formula, pre, back, units, members.weight,
                       s.scores + first / PART * s.most, n);
    });

    // `values` has `each` features a unit, which `by_hidden` give the stored rows from `row` on.
    auto give_factor = [&](Panels values, i64 each, const OuterFactors& factors, i64 run, Sum to,
                           i64 row) {
      if (!factors.by_model && !factors.by_hidden) return;
      if constexpr (TERMS > 1)
        values = in_words_of_tokens<Mac>(values, units * each, n,
                                         s.hidden_by_token.from_feature(first * spread));
      if (factors.by_model)
        panels_to_strips(values, first * each, end * each, words<Mac>(n), factors.hidden[run]);
      else add_outer<Mac>(values, units * each, factors.model, l.d, words<Mac>(n), to.at(row));
    };
    auto leave = [&](Panels values, i64 count, float* rows, i64 ld, i64 column) {
      if (rows) scatter(values, count, float_rows(rows + tile.first * ld + column, ld, n));
    };
    leave(back, units, g.hidden, l.h, unit);
    give_factor(back, 1, s.out, 0, sums[W_OUT], unit);
    for (i64 run = 0; run < l.runs(); ++run) {
      const i64 row = l.first_row(run, unit);
      if (g.dx && TERMS > 1)
        in_words_of_features<Mac>(pre.run[run], units * spread, n,
                                  s.dpre_by_feature.run[run].from_feature(first * spread / TERMS));
      leave(pre.run[run], units * spread, g.dpre, l.in_rows(), row);
      if (g.db_in) add_over_tokens(pre.run[run], units * spread, n, sums[B_IN].at(0, row));
      give_factor(pre.run[run], spread, s.in, run, sums[W_IN], row);
    }
  }

  // Rows are the model's features. It adds the chunk's share to dx and to the stored rows that are
  // theirs.
  void down(Chunk chunk, i64 first, i64 end) const {
    const i64 n = tile.n, width = end - first, rows = chunk.units * l.spread();
    auto add_columns = [&](Panels own, const OuterFactors& factors, i64 run, i64 count, Sum to,
                           i64 column) {
      if (factors.by_model)
        add_outer<Mac>((TERMS == 1 ? own : factors.model).from_feature(first), width,
                       factors.hidden[run], count, words<Mac>(n), to.at(first, column));
    };
    add_columns(s.dy, s.out, 0, chunk.units, sums[W_OUT], chunk.first);
    const PreActivations& dpre = TERMS == 1 ? s.pre : s.dpre_by_feature;
    for (i64 run = 0; run < l.runs(); ++run) {
      const i64 row = l.first_row(run, chunk.first);
      add_columns(s.x, s.in, run, rows, sums[W_IN], row);
      if (g.dx)
        project<Mac>(l.in(tile.expert).flipped().from(first, row), width, rows, dpre.run[run],
                     s.dx.from_feature(first), n, intake, row > 0);
    }
    if (chunk.first + chunk.units < l.h) return;
    if (g.dx) scatter(s.dx.from_feature(first), width, dx.rows(tile).from_column(first));
    for (i64 part = 0; part < s.parts && g.dweights && first == 0; ++part)
      for (i64 t = 0; t < n; ++t)
        g.dweights[slots.order[tile.first + t]] += s.scores[part * s.most + t];
  }
};
